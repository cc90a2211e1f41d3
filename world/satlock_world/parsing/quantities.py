"""Numbers as people write them, with any unit in the heading, a row of units or the cell."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from satlock_core.errors import InputError
from satlock_world.parsing.sheet import Sheet, key_of

Units = Mapping[str, float]
"""What each unit is worth in the first, by its spelling as `spelt` gives it."""

FOOT_M = 0.3048
METRES: Units = {
    word + datum: factor
    for words, factor in (("m metre metres meter meters", 1.0), ("ft feet", FOOT_M), ("km", 1000.0))
    for word in words.split()
    for datum in ("", "asl", "_asl", "_a_s_l", "_msl", "_amsl", "_above_sea_level")
}
DEGREES: Units = {"deg": 1.0, **dict.fromkeys(("rad", "radian", "radians"), 180 / math.pi)}
SECONDS: Units = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
}
SHARES: Units = {"fraction": 1.0, "0_1": 1.0, "1": 1.0, "percent": 0.01, "pct": 0.01}
DECIBELS: Units = {"db": 1.0}
BITS: Units = {
    prefix + word: factor
    for prefix, factor in (("", 1.0), ("k", 1e3), ("m", 1e6), ("g", 1e9))
    for word in ("bit", "bits")
}
BITS_PER_DAY: Units = {
    bits + per: factor * times
    for per, times in (("_day", 1), ("_per_day", 1), ("_d", 1), ("", 1), ("_s", 86_400))
    for bits, factor in BITS.items()
}

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_GROUPED = r"[+-]?[1-9]\d{{0,2}}([{}]\d{{3}})+([{}]\d+)?"
DEGREE_SIGN = re.compile(r"[°º˚]|(?<![a-z])deg(rees?|s)?(?![a-z])\.?", re.IGNORECASE)
_WITH_UNIT = re.compile(r"(.*?\d\.?) *((?![eE][-+]?\d)(?:[^\W\d]|[%°˚])[^\d]*)")
_DMS = re.compile(
    r"([+-]?)(\d{1,3})(?: ?°|[:d ]) *(\d+(?:[.,]\d+)?)(?:['′’: ] *(?:(\d+(?:[.,]\d+)?)[\"″”']*)?)?"
)
_LONGEST_CELL = 100
SWAPPED = "are latitude and longitude swapped?"


def number(text: str, place: str, *, large: bool = False) -> float:
    """Parse a number with a decimal point or comma.

    Where it is `large` enough to have thousands separators, `1,500` and `1.500` are ambiguous.
    """
    plain = text.strip().removeprefix("'").replace("−", "-")
    if large:
        plain = re.sub(r"(?<=\d)[ '’\u202f](?=\d{3})", "", plain)
        for group, point in (",.", ".,"):
            if re.fullmatch(_GROUPED.format(group, point), plain):
                if plain.count(group) == 1 and point not in plain:
                    raise InputError(
                        f"{place}: {text!r} could have a thousands separator or a decimal one; "
                        "write it with neither, or with another number of decimals"
                    )
                plain = plain.replace(group, "")
    plain = plain.replace(",", ".")
    if not _NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
        raise InputError(f"{place}: {text!r:.40} is not a number; write it like 48.2")
    return float(plain)


class Column(NamedTuple):
    key: str
    units: Units
    unit: str = ""
    """The unit that its heading or the row of units states, if either does."""

    def value(self, cell: str, place: str) -> float:
        """Return a cell's number, in the first of the column's units."""
        figure, own = split_unit(cell)
        if own and own not in self.units:
            choices = f"give it in {next(iter(self.units))}" if self.units else "give no unit"
            raise InputError(f"{place}: {cell!r:.40} is not a number in a known unit; {choices}")
        if own and self.unit and abs(self.units[own]) != abs(self.units[self.unit]):
            raise InputError(
                f"{place}: {cell!r:.40} contradicts its heading, which says {self.unit}; "
                "convert it, or take the unit out of the heading"
            )
        factor = self.units.get(self.unit or own, 1.0)
        large = self.units in (BITS, BITS_PER_DAY) or (self.units == METRES and factor <= 1)
        found = number(figure, place, large=large)
        return found / 100 if factor == 0.01 else found * factor


def spelt(words: str) -> str:
    """Return a heading or a unit as a key that keeps its signs, so `Mask (°)` is `mask_deg`."""
    return key_of(DEGREE_SIGN.sub(" deg ", words).replace("%", " percent "))


def split_unit(cell: str) -> tuple[str, str]:
    """Return a cell's figure, and the unit after it or else nothing."""
    found = _WITH_UNIT.fullmatch(cell) if len(cell) < _LONGEST_CELL else None
    return (found[1], spelt(found[2])) if found else (cell, "")


def unit_after(heading: str, name: str, units: Units) -> str | None:
    """Return the unit that follows `name` in a `spelt` heading, or None if that is not its form."""
    if heading == name:
        return ""
    unit = heading.removeprefix(f"{name}_").removeprefix("in_")
    return unit if heading.startswith(f"{name}_") and unit in units else None


def own_heading(sheet: Sheet, key: str) -> str:
    """Return a column's heading, `spelt` and without what the row of units adds."""
    return spelt(sheet.headings[key].removesuffix(f" ({sheet.units.get(key)})"))


def column_of(sheet: Sheet, key: str, units: Units, headed: str, source: object) -> Column:
    """Return a column whose heading states the unit `headed`, if its row of units agrees."""
    below = spelt(sheet.units.get(key, ""))
    if not below or not units:
        return Column(key, units, headed)
    if below not in units:
        raise InputError(
            f"{source}: the unit of {sheet.headings[key]!r:.60} is not known; "
            f"give the column in {next(iter(units))}"
        )
    if headed and abs(units[headed]) != abs(units[below]):
        raise InputError(
            f"{source}: the row of units contradicts the heading in {sheet.headings[key]!r:.60}; "
            "correct one of them"
        )
    return Column(key, units, min(below, headed or below, key=units.__getitem__))


def coordinate_units(positive: str, negative: str) -> Units:
    """Return the units of a coordinate, which a heading may count toward either hemisphere."""
    return dict(DEGREES) | {
        f"{before}{word}{after}": sign
        for side, sign in ((positive, 1.0), (negative, -1.0))
        for word in (side, side[0])
        for before in ("", "deg_")
        for after in ("", "_positive", "_deg")
    }


def coordinate_deg(cell: str, column: Column, hemispheres: str, place: str) -> float:
    """Parse degrees, in decimals or with minutes and seconds, and a hemisphere first or last."""
    if len(cell) >= _LONGEST_CELL:
        raise InputError(f"{place}: {cell!r:.40} is too long for degrees; write it like 48.2")
    text = DEGREE_SIGN.sub("°", cell.replace("−", "-"))
    backward = column.units.get(column.unit, 1) < 0
    if letter := re.fullmatch(r"([NSEW]) *(\d.*)|(\d.*?) *([NSEW])", text, re.IGNORECASE):
        text, side = letter[2] or letter[3], (letter[1] or letter[4]).upper()
        if side not in hemispheres:
            raise InputError(f"{place}: {cell!r} is not {' or '.join(hemispheres)}; {SWAPPED}")
        backward = side == hemispheres[1]
    elif backward and text.startswith("-"):
        raise InputError(
            f"{place}: {cell!r} under a heading that says {hemispheres[1]} could lie either way; "
            f"write {' or '.join(hemispheres)} after it in place of the sign"
        )
    if parts := _DMS.fullmatch(text):
        minutes, seconds = number(parts[3], place), number(parts[4] or "0", place)
        if max(minutes, seconds) >= 60:
            raise InputError(f"{place}: minutes and seconds in {cell!r} must be under 60")
        size = (-1 if parts[1] == "-" else 1) * (int(parts[2]) + minutes / 60 + seconds / 3600)
    else:
        unit = column.unit and ("deg" if abs(column.units[column.unit]) == 1 else column.unit)
        size = Column(column.key, DEGREES, unit).value(text, place)
    return -size if backward else size
