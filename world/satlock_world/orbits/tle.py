"""Two- and three-line element sets. sgp4's own reader accepts junk, so lines are checked first."""

import math
import re
from dataclasses import replace

from sgp4.api import Satrec

from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_core.times import DAY_MS
from satlock_world.orbits.elements import NOT_SGP4, Elements
from satlock_world.orbits.sizes import check_size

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
_REMNANT = re.compile(r"[12](\s+[A-Z]?\d+[A-Z]?(\s|$)|$)|.{0,80}?\d\.\d{4}.{0,80}?\.\d{4}")
"""What is left of a set's line that was cut, wrapped or quoted."""
_CHECKSUM_VALUES = bytes(
    int(one) if one in "0123456789" else one == "-" for one in map(chr, range(256))
)
_MOST_STRAY_LINES = 100_000
_AGAIN = "copy the element set again from its source"


def parse_tle(text: str, source: object, tally: Tally | None = None) -> list[Elements]:
    """Return the element sets, and count as lost any line that might have been part of another.

    The line above a set is its name. Titles above the first set, comments and rules do no harm.
    """
    tally = tally or Tally(source)
    sets: list[Elements] = []
    name, name_place, first, first_place, strays = "", "", "", "", 0
    for number, raw in enumerate(text.split("\n"), 1):
        if not (line := raw.strip()) or line[0] == "#":
            continue
        kind, place = line[0] if _STARTS.match(line) else None, f"{source}, line {number}"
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
            check_size(len(sets), "element sets", source)
            name = first = ""
        elif (strays := strays + 1) > _MOST_STRAY_LINES + len(sets):
            raise InputError(f"{source}: not an orbit file, as few of its lines are element sets")
        elif line[0] == "1" and re.match(r"1 [A-Z\d ]{5}[UCS]", line):
            _checked(line, place)
        elif _REMNANT.match(line):
            tally.lose("a damaged line of an element set", place)
            name = ""
        elif re.search(r"[^\W_]", line):
            if name and sets:
                tally.lose("a name with no element set", name_place)
            name, name_place = line.removeprefix("0 ").strip(), place
    if first:
        raise InputError(f"{first_place}: the file ends before line 2 of this set; {_AGAIN}")
    if name:
        tally.lose("a name with no element set", name_place)
    if len(sets) > 1 and not any(elements.name for elements in sets[1:]):
        sets[0] = replace(sets[0], name="")  # it was a title above two-line sets
    return sets


def _checked(line: str, place: str) -> str:
    line = line.upper()
    if len(line) != 69:
        raise InputError(f"{place}: a TLE line has 69 characters, not {len(line)}; {_AGAIN}")
    if line[0] == "1" and line[62] in NOT_SGP4 and line[61] == line[63] == " ":
        raise InputError(f"{place}: {NOT_SGP4[line[62]]}")
    if not line.isascii() or not _LAYOUTS[line[0]].fullmatch(line):
        raise InputError(f"{place}: the fields are not in a TLE's columns; {_AGAIN}")
    if (expected := sum(line[:68].encode().translate(_CHECKSUM_VALUES)) % 10) != int(line[68]):
        raise InputError(
            f"{place}: bad TLE checksum (the line ends in {line[68]} but adds up to {expected}); "
            f"{_AGAIN}"
        )
    return line


def _elements(name: str, first: str, second: str, place: str) -> Elements:
    # sgp4 misreads a blank among the digits of the number, the day or the drag terms.
    number, day = first[2:7].replace(" ", "0"), first[20:23].replace(" ", "0")
    if day > "366":
        raise InputError(f"{place}: the epoch is on day {day} of its year; {_AGAIN}")
    drag = first[54:59].replace(" ", "0") + first[59] + first[60].replace(" ", "0")
    satrec = Satrec.twoline2rv(
        f"1 {number}{first[7:20]}{day}{first[23:44]} 00000-0{first[52:54]}{drag}{first[61:]}",
        f"2 {number}{second[7:]}",
    )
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
        designator=first[9:17].strip(),
    )
