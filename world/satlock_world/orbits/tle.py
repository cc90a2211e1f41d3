"""Two- and three-line element sets. sgp4's own reader accepts junk, so lines are checked first."""

import math
import re
from dataclasses import replace

from sgp4.api import Satrec
from sgp4.io import compute_checksum

from satlock_core.errors import InputError
from satlock_core.times import DAY_MS
from satlock_world.orbits.elements import NOT_SGP4, Elements

_UNIX_EPOCH_JD = 2_440_587.5
_STARTS = re.compile(r"([12])\s+[A-Z]?\d{1,5}[A-Z]?\s.{30}", re.IGNORECASE)
_NUMBER, _ANGLE = r"[A-Z\d ][\d ]{3}\d", r"[\d ]{3}\.\d{4}"
_EXPONENTIAL = r"[ +-][\d ]{5}[ +-][\d ]"
_LAYOUTS = {
    "1": re.compile(
        rf"1 {_NUMBER}[A-Z ] .{{8}} \d\d[\d ]{{3}}\.\d{{8}} [ +0-]\.\d{{8}} "
        rf"{_EXPONENTIAL} {_EXPONENTIAL} [\d ] [\d ]{{4}}\d",
        re.ASCII,
    ),
    "2": re.compile(
        rf"2 {_NUMBER} {_ANGLE} {_ANGLE} [\d ]{{7}} {_ANGLE} {_ANGLE} [\d ]\d\.\d{{8}}[\d ]{{5}}\d",
        re.ASCII,
    ),
}
_AGAIN = "copy the element set again from its source"


def parse_tle(text: str, source: object) -> list[Elements]:
    """Return the element sets. Any other line is the next set's name, so titles do no harm."""
    sets: list[Elements] = []
    name, first, first_place = "", "", ""
    for number, raw in enumerate(text.split("\n"), 1):
        line, place = raw.strip(), f"{source}, line {number}"
        kind = match[1] if (match := _STARTS.match(line)) else None
        if not line or line.startswith("#"):
            continue
        if first and kind != "2":
            raise InputError(f"{place}: expected line 2 of the element set above; {_AGAIN}")
        if kind == "1":
            first, first_place = _checked(line, place), place
        elif kind == "2":
            if not first:
                raise InputError(f"{place}: line 2 of an element set has no line 1; {_AGAIN}")
            second = _checked(line, place)
            if first[2:7].lstrip(" 0") != second[2:7].lstrip(" 0"):
                raise InputError(f"{place}: lines 1 and 2 are for different satellites; {_AGAIN}")
            sets.append(_elements(name, first, second, first_place))
            name = first = ""
        else:
            name = line.removeprefix("0 ").strip()
            if re.match(r"1 [A-Z\d ]{5}[UCS]", line):
                _checked(line, place)
    if first:
        raise InputError(f"{first_place}: the file ends before line 2 of this set; {_AGAIN}")
    if len(sets) > 1 and not any(elements.name for elements in sets[1:]):
        sets[0] = replace(sets[0], name="")  # it was a title above two-line sets
    return sets


def _checked(line: str, place: str) -> str:
    line = line.upper()
    if len(line) != 69:
        raise InputError(f"{place}: a TLE line has 69 characters, not {len(line)}; {_AGAIN}")
    if line[0] == "1" and line[61:64] == " 4 ":
        raise InputError(f"{place}: {NOT_SGP4}")
    if not line.isascii() or not _LAYOUTS[line[0]].fullmatch(line):
        raise InputError(f"{place}: the fields are not in a TLE's columns; {_AGAIN}")
    if (expected := compute_checksum(line)) != int(line[68]):
        raise InputError(
            f"{place}: bad TLE checksum (the line ends in {line[68]} but adds up to {expected}); "
            f"{_AGAIN}"
        )
    return line


def _elements(name: str, first: str, second: str, place: str) -> Elements:
    first, second = (line[:2] + line[2:7].replace(" ", "0") + line[7:] for line in (first, second))
    satrec = Satrec.twoline2rv(first, second)
    return Elements(
        name=name,
        number=satrec.satnum,
        place=place,
        epoch_ms=(satrec.jdsatepoch - _UNIX_EPOCH_JD + satrec.jdsatepochF) * DAY_MS,
        revolutions_per_day=satrec.no_kozai * 1440 / math.tau,
        eccentricity=satrec.ecco,
        inclination_deg=math.degrees(satrec.inclo),
        ascending_node_deg=math.degrees(satrec.nodeo),
        perigee_deg=math.degrees(satrec.argpo),
        mean_anomaly_deg=math.degrees(satrec.mo),
        drag=satrec.bstar,
    )
