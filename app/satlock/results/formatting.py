"""Amounts, angles and times in words."""

from collections.abc import Iterable
from dataclasses import dataclass

UNDEFINED = "n/a"
_KEY_UNITS = ("Gbit", 1e9), ("Mbit", 1e6), ("kbit", 1e3), ("bit", 1.0)
_TIME_UNITS = ("days", 86_400_000), ("h", 3_600_000), ("min", 60_000), ("s", 1000)
_DUST_BITS = 1e-3  # less is a solver's rounding, and no key
_DUST_SHARE = 1e-9  # less is what the sums of floats leave


@dataclass(frozen=True)
class Unit:
    """The one unit and precision of a column or an axis. Call it to put a value in words."""

    name: str
    size: float
    decimals: int
    dust: float = 0.0
    """The most that still counts as nothing."""

    def __call__(self, value: float | None) -> str:
        return UNDEFINED if value is None else f"{self.figure(value)} {self.name}"

    def figure(self, value: float) -> str:
        """Return a value in this unit, without the unit's name."""
        return figure(value / self.size if abs(value) > self.dust else 0, self.decimals)


def figure(value: float, decimals: int) -> str:
    """Return a rounded number. One that would pass for zero is given as under the least step."""
    step = 10.0**-decimals
    if value and not round(value, decimals):
        return f"{'<' if value > 0 else '>-'}{step:.{decimals}f}"
    return f"{value:z,.{decimals}f}"


def key_unit(amounts: Iterable[float | None]) -> Unit:
    """Return the unit of the largest amount, with a third decimal if the smallest needs it."""
    sizes = [abs(bits) for bits in amounts if bits and abs(bits) > _DUST_BITS] or [0]
    name, size = next((unit for unit in _KEY_UNITS if max(sizes) >= unit[1]), _KEY_UNITS[-1])
    return Unit(name, size, 0 if size == 1 else 2 + int(min(sizes) < size / 10), _DUST_BITS)


def time_unit(spans_ms: Iterable[float], decimals: int = 0) -> Unit:
    """Return the largest unit that the longest span holds twice, or the next if others need it."""
    spans = [span_ms for span_ms in spans_ms if span_ms > 0] or [0]
    of_longest, of_shortest = (
        sum(span_ms < 2 * size for _, size in _TIME_UNITS[:-1])
        for span_ms in (max(spans), min(spans))
    )
    return Unit(*_TIME_UNITS[min(of_shortest, of_longest + 1)], decimals)


def amount(bits: float) -> str:
    """Return one amount of key in words. The amounts of a column share a `key_unit`."""
    return key_unit([bits])(bits)


def duration(span_ms: float) -> str:
    """Return one span of time in words. The spans of a column share a `time_unit`."""
    return time_unit([span_ms])(max(0, span_ms))


def percent(share: float | None, margin: float | None = None, decimals: int = 1) -> str:
    """Return a share as a percentage, with any margin in percentage points."""
    if share is None:
        return UNDEFINED
    points = Unit("%", 0.01, decimals, _DUST_SHARE).figure
    return f"{points(share)}%" + ("" if margin is None else f" ± {points(margin)}")


def whole_percent(chance: float | None) -> str:
    return percent(chance, decimals=0)


def degrees(angle_deg: float | None) -> str:
    return UNDEFINED if angle_deg is None else f"{angle_deg:.0f}°"


def clock(iso_time: str) -> str:
    """Return the time of day from a time in ISO 8601."""
    return iso_time[11:].removesuffix("Z")


def date_and_clock(iso_time: str) -> str:
    return f"{iso_time[:10]} {clock(iso_time)}"
