"""Charts as inline SVG, in the Okabe-Ito colours, which colour-blind readers can tell apart."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from satlock.results.formatting import Unit, key_unit
from satlock.results.reports.canvas import WIDTH, Canvas, Scale, text_width

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#666666")
GREY = "#BBBBBB"
_LINE_COLOURS = tuple(colour for colour in COLOURS if colour != "#F0E442")  # that is too faint
_DASHES = (), (4, 2), (1, 2)
_INK, _GRID = "#000", "#E8E8E8"
_LABEL_CHARACTERS = 34
_ROW, _GAP, _FOOT, _SWATCH = 21, 8, 48, 26  # pixels
_TALL = 580  # a taller chart needs its scale at both ends
_KEY_COLUMNS = 5
_MOST_HOURS = 14 * 24  # a longer window is shown in days


class Series(NamedTuple):
    """One bar for each name of a chart, with any margins for error bars."""

    values: ArrayLike
    colour: str | list[str]
    margins: Sequence[float | None] | None = None


def shortened(name: str) -> str:
    return name if len(name) <= _LABEL_CHARACTERS else name[: _LABEL_CHARACTERS - 1] + "…"


def line_style(index: int) -> tuple[str, tuple[int, ...]]:
    """Return a line's colour and dashes. Once the colours run out, lines differ by their dashes."""
    turn, colour = divmod(index, len(_LINE_COLOURS))
    return _LINE_COLOURS[colour], _DASHES[turn % len(_DASHES)]


def bars(
    names: Sequence[str],
    series: Mapping[str, Series],
    label: str,
    unit: Unit | None = None,
) -> Markup:
    """Return a chart with one group of bars for each name. With no `unit`, the values are bits."""
    given = np.array([one.values for one in series.values()], dtype=float)
    if unit is None and not given.any():
        return _no_key(label)
    unit = unit or key_unit(given.ravel().tolist())
    values = given / unit.size
    margins = np.array(
        [[m or 0 for m in one.margins or [0] * len(names)] for one in series.values()]
    )
    margins, alone, row = margins / unit.size, len(series) == 1, 13 + 11 * len(series)
    tall = row * len(names) > _TALL
    top = _GAP + _ROW * (tall + (0 if alone else -(-len(series) // _KEY_COLUMNS)))
    bottom = top + row * len(names)
    canvas = Canvas(bottom + _FOOT)

    left = 2 * _GAP + max((text_width(shortened(name)) for name in names), default=0)
    low = (values - margins).min() if (values < 0).any() else 0.0
    high = (values + margins).max(initial=0) or float(low == 0)
    labels = [_bar_label(unit, *bar) for bar in zip(values[0], margins[0], strict=True)]
    right = _GAP + (max(map(text_width, labels)) if alone else 6 * _GAP)
    x = Scale(low, high + 0.03 * (high - low), left, WIDTH - right)
    _horizontal_axis(canvas, x, top, bottom, f"{label} ({unit.name})")
    for place, words in x.ticks() if tall else ():
        canvas.text(place, top - _ROW / 2, words, "middle")

    middles, thickness = top + row * (np.arange(len(names)) + 0.5), 0.78 * row / len(series)
    for name, middle in zip(names, middles, strict=True):
        canvas.text(left - _GAP, middle, shortened(name), "end")
    for index, (name, one) in enumerate(series.items()):
        colours = [one.colour] * len(names) if isinstance(one.colour, str) else one.colour
        places = middles + (index - (len(series) - 1) / 2) * thickness
        for y, value, margin, colour, words in zip(
            places, values[index], margins[index], colours, labels, strict=True
        ):
            start, end = sorted(x.at([0, value]))
            canvas.box(start, y - thickness / 2, end - start, thickness, colour)
            reach = x.at([max(low, value - margin), value + margin])
            if margin:
                canvas.line(reach, y, _INK)
            if alone:
                canvas.text(max(end, reach[1]) + _GAP / 2, y, words)
        if not alone:
            _add_to_key(canvas, index, len(series), name, colours[0])
    return canvas.svg()


def key_over_time(hours: ArrayLike, lines: Mapping[str, ArrayLike], label: str) -> Markup:
    """Return a chart of bits against time, where each line keeps its value until the next time."""
    most_bits = max((np.max(bits) for bits in lines.values()), default=0)
    if not most_bits:
        return _no_key(label)
    unit = key_unit([most_bits])
    times, time_unit = np.asarray(hours, dtype=float), "hours"
    if times[-1] > _MOST_HOURS:
        times, time_unit = times / 24, "days"
    bottom = max(220, _GAP + _ROW * len(lines))
    canvas = Canvas(bottom + _FOOT)

    y = Scale(0, 1.05 * most_bits / unit.size, bottom, _GAP)
    left = _ROW + 2 * _GAP + max(text_width(words) for _, words in y.ticks())
    key_width = max((_SWATCH + _GAP + text_width(shortened(name)) for name in lines), default=0)
    x = Scale(0, times[-1] or 1, left, WIDTH - key_width - 3 * _GAP)
    for place, words in y.ticks():
        canvas.line([x.start, x.end], place, _GRID)
        canvas.text(left - _GAP, place, words, "end")
    canvas.text(_ROW / 2, bottom / 2, f"{label} ({unit.name})", "middle", turn=-90)
    _horizontal_axis(canvas, x, _GAP, bottom, f"Time from the start ({time_unit})")

    for index, (name, bits) in enumerate(lines.items()):
        (colour, dashes), levels = line_style(index), y.at(np.asarray(bits) / unit.size)
        corners = np.append(0, np.flatnonzero(np.diff(levels)) + 1)
        edges = x.at(np.append(times[corners], times[-1]))
        canvas.line(edges.repeat(2)[1:-1], levels[corners].repeat(2), colour, 2, dashes)
        key_x, key_y = x.end + 2 * _GAP, _GAP + _ROW * (index + 0.5)
        canvas.line([key_x, key_x + _SWATCH], key_y, colour, 2, dashes)
        canvas.text(key_x + _SWATCH + _GAP, key_y, shortened(name))
    return canvas.svg()


def _bar_label(unit: Unit, value: float, margin: float) -> str:
    """Return a bar's figure. It stands at the end of any whisker, so it states the margin too."""
    words = unit.figure(value * unit.size)
    return f"{words} ± {unit.figure(margin * unit.size)}" if margin else words


def _no_key(label: str) -> Markup:
    """Return words in place of a chart of nothing, whose scale would mean nothing."""
    canvas = Canvas(_ROW)
    canvas.text(0, _ROW / 2, f"{label}: 0 bit throughout.")
    return canvas.svg()


def _horizontal_axis(canvas: Canvas, x: Scale, top: float, bottom: float, label: str) -> None:
    for place, words in x.ticks():
        canvas.line(place, [top, bottom], _GRID)
        canvas.text(place, bottom + 13, words, "middle")
    canvas.line([x.start, x.start, x.end], [top, bottom, bottom], _INK)
    canvas.text((x.start + x.end) / 2, bottom + 35, label, "middle")


def _add_to_key(canvas: Canvas, index: int, count: int, name: str, colour: str) -> None:
    """Add a series to the legend, which lies in rows above the chart."""
    (line, column), width = divmod(index, _KEY_COLUMNS), WIDTH / (_KEY_COLUMNS + 1)
    x, y = (WIDTH - width * min(count, _KEY_COLUMNS)) / 2 + width * column, _ROW * (line + 0.5)
    canvas.box(x, y - 5, _SWATCH, 10, colour)
    canvas.text(x + _SWATCH + _GAP, y, name)
