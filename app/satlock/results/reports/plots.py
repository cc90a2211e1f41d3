"""Figures of several panels, as inline SVG. They need Matplotlib, which is slow to import."""

import contextlib
import io
import warnings
from collections.abc import Iterator, Mapping

import matplotlib
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from satlock.results.reports.charts import line_style, shortened

_WIDTH_IN = 10.0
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


@contextlib.contextmanager
def drawing(height_in: float) -> Iterator[Figure]:
    """Yield an empty figure, with the reports' style in force while it is drawn."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")
        yield Figure(figsize=(_WIDTH_IN, height_in), layout="constrained")


def svg(figure: Figure) -> Markup:
    text = io.StringIO()
    figure.savefig(
        text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
    )
    return Markup(text.getvalue()[text.getvalue().index("<svg") :])


def plot_lines(axes: Axes, x: ArrayLike, lines: Mapping[str, ArrayLike]) -> None:
    """Plot each named line against `x`, with a legend to the right."""
    drawn = []
    for index, values in enumerate(lines.values()):
        colour, dashes = line_style(index)
        drawn += axes.plot(x, values, color=colour, dashes=dashes or (1, 0))
    if drawn:
        axes.legend(drawn, list(map(shortened, lines)), loc="upper left", bbox_to_anchor=(1, 1))
