"""Charts as inline SVG, in the Okabe-Ito colours, which colour-blind readers can tell apart."""

import contextlib
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from satlock.results.units import unit_of

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#666666")
GREY = "#BBBBBB"
WIDTH_IN = 10.0
_DASHES = ("-", "--", ":")
_LABEL_CHARACTERS = 34
_STYLE = {
    "svg.fonttype": "none",  # names stay text, in the browser's own fonts
    "svg.hashsalt": "satlock",
    "text.parse_math": False,
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#E8E8E8",
    "legend.frameon": False,
}


class Series(NamedTuple):
    values: ArrayLike
    colour: str | list[str]
    margins: Sequence[float | None] | None = None


@contextlib.contextmanager
def drawing(height_in: float) -> Iterator[Figure]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")
        yield Figure(figsize=(WIDTH_IN, height_in), layout="constrained")


def svg(figure: Figure) -> Markup:
    text = io.StringIO()
    figure.savefig(
        text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
    )
    return Markup(text.getvalue()[text.getvalue().index("<svg") :])


def short(name: str) -> str:
    return name if len(name) <= _LABEL_CHARACTERS else name[: _LABEL_CHARACTERS - 1] + "…"


def bars(
    names: Sequence[str],
    series: Mapping[str, Series],
    label: str,
    unit: tuple[str, float] | None = None,
) -> Markup:
    """One group of bars per name. With no `unit`, the values are bits."""
    unit_name, size = unit or unit_of(max(np.max(one.values, initial=0) for one in series.values()))
    row_in = 0.14 + 0.11 * len(series)
    with drawing(0.9 + row_in * len(names)) as figure:
        axes = figure.subplots()
        thickness = 0.78 / len(series)
        for index, (name, (values, colour, margins)) in enumerate(series.items()):
            places = np.arange(len(names)) + (index - (len(series) - 1) / 2) * thickness
            errors = np.array([margin or 0 for margin in margins]) / size if margins else None
            drawn = axes.barh(
                places,
                np.asarray(values) / size,
                thickness,
                xerr=errors,
                error_kw={"linewidth": 0.8},
                color=colour,
                label=name,
            )
            if len(series) == 1:
                axes.bar_label(drawn, fmt="{:,.1f}", padding=4)
        axes.set_yticks(range(len(names)), list(map(short, names)))
        axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"{label} ({unit_name})")
        if all(np.min(one.values, initial=0) >= 0 for one in series.values()):
            axes.set_xlim(left=0)
        axes.grid(visible=False, axis="y")
        if len(names) * row_in > 6:  # a tall chart needs its scale at both ends
            axes.tick_params(labeltop=True)
        if len(series) > 1:
            figure.legend(loc="outside upper center", ncols=min(5, len(series)))
        return svg(figure)


def plot_lines(
    axes: Axes, x: ArrayLike, lines: Mapping[str, ArrayLike], *, steps: bool = False
) -> None:
    """With a legend to the right. Past the colours, lines differ by their dashes."""
    colours = [colour for colour in COLOURS if colour != "#F0E442"]  # too faint for a thin line
    drawn = []
    for index, values in enumerate(lines.values()):
        dashes, colour = (
            _DASHES[index // len(colours) % len(_DASHES)],
            colours[index % len(colours)],
        )
        drawn += axes.plot(
            x, values, dashes, color=colour, drawstyle="steps-post" if steps else "default"
        )
    if drawn:
        axes.legend(drawn, list(map(short, lines)), loc="upper left", bbox_to_anchor=(1, 1))


def key_over_time(hours: ArrayLike, lines: Mapping[str, ArrayLike], label: str) -> Markup:
    unit_name, size = unit_of(max((np.max(values) for values in lines.values()), default=0))
    with drawing(max(2.8, 0.5 + 0.22 * len(lines))) as figure:
        axes = figure.subplots()
        plot_lines(
            axes, hours, {name: np.asarray(bits) / size for name, bits in lines.items()}, steps=True
        )
        axes.set(xlabel="Time from the start (hours)", ylabel=f"{label} ({unit_name})")
        axes.margins(x=0.01)
        return svg(figure)
