"""Drawing in SVG: shapes, text and round-numbered scales. Lengths are in the picture's pixels."""

import math
import unicodedata
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup, escape
from numpy.typing import ArrayLike

from satlock_core.arrays import Floats

WIDTH = 960
_FONT = 13
_MOST_TICKS = 8


@dataclass(frozen=True)
class Scale:
    """A linear scale that places the values from `low` to `high` between two edges."""

    low: float
    high: float
    start: float
    end: float

    def at(self, values: ArrayLike) -> Floats:
        share = (np.asarray(values, dtype=float) - self.low) / (self.high - self.low)
        return np.asarray(self.start + share * (self.end - self.start))

    def ticks(self) -> list[tuple[float, str]]:
        """Return the place and the label of each round value."""
        least = (self.high - self.low) / _MOST_TICKS
        power = 10.0 ** math.floor(math.log10(least))
        step = next(power * digit for digit in (1, 2, 5, 10) if power * digit >= least)
        decimals = max(0, -math.floor(math.log10(step) + 1e-9))
        counts = range(math.ceil(self.low / step), math.floor(self.high / step + 1e-9) + 1)
        return [(float(self.at(n * step)), f"{n * step:,.{decimals}f}") for n in counts]


class Canvas:
    def __init__(self, height: float) -> None:
        self._height = height
        self._parts: list[str] = []

    def text(self, x: float, y: float, words: str, anchor: str = "start", turn: int = 0) -> None:
        """Draw words with their middle at `y`, turned clockwise by `turn` degrees."""
        self._parts.append(
            f'<text transform="translate({x:.1f} {y:.1f}) rotate({turn})" dy=".35em" '
            f'text-anchor="{anchor}">{escape(words)}</text>'
        )

    def box(self, x: float, y: float, width: float, height: float, colour: str) -> None:
        self._parts.append(
            f'<rect x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}" '
            f'fill="{colour}"/>'
        )

    def line(
        self, x: ArrayLike, y: ArrayLike, colour: str, width: int = 1, dashes: tuple[int, ...] = ()
    ) -> None:
        """Draw a line through the points. Neighbours that fall on the same place count once."""
        points = np.column_stack(np.broadcast_arrays(x, y)).round(1)
        points = points[np.diff(points, axis=0, prepend=np.nan).any(axis=1)]
        self._parts.append(
            f'<polyline points="{" ".join(f"{a:g},{b:g}" for a, b in points.tolist())}" '
            f'fill="none" stroke="{colour}" stroke-width="{width}" '
            f'stroke-dasharray="{" ".join(str(width * dash) for dash in dashes) or "none"}"/>'
        )

    def svg(self) -> Markup:
        size = f'width="{WIDTH}" height="{self._height:.0f}"'
        return Markup(
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {self._height:.0f}" '
            f'{size} font-family="system-ui, sans-serif" font-size="{_FONT}">'
            f'<rect {size} fill="#fff"/>' + "\n".join(self._parts) + "</svg>"
        )


def text_width(words: str) -> float:
    """Return a generous guess at a text's width, since the browser chooses the font."""

    def ems(letter: str) -> float:
        if letter in "MWmw…" or unicodedata.east_asian_width(letter) in "WF":
            return 1.0
        return 0.78 if letter.isupper() else 0.64

    return _FONT * sum(map(ems, words))
