"""STK's ephemeris files (.e) of Cartesian positions, which GMAT and FreeFlyer also write."""

import re
from collections.abc import Iterator
from datetime import UTC
from itertools import pairwise
from pathlib import PurePath

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.errors import InputError, warn
from satlock_core.files.tally import Tally
from satlock_world.orbits.ephemeris import Ephemeris
from satlock_world.orbits.segment import Segment
from satlock_world.orbits.sizes import check_size
from satlock_world.orbits.state_rows import StateRows
from satlock_world.orbits.time_systems import tai_ahead_s
from satlock_world.parsing.dates import YEARS, parse_moments
from satlock_world.parsing.quantities import FOOT_M

_OPENING = re.compile(
    r"^[ \t]*BEGIN[ \t]+(Ephemeris|Satellite)[ \t]*(#.*)?$", re.MULTILINE | re.IGNORECASE
)
_OPENING_WITHIN = 10_000
_COLUMNS = {"ephemeristimepos": 4, "ephemeristimeposvel": 7, "ephemeristimeposvelacc": 10}
_FRAMES = {
    "Fixed": "ITRF",
    "ITRF": "ITRF",
    "J2000": "J2000",
    "ICRF": "ICRF",
    "Inertial": "ICRF",
    "TEMEOfDate": "TEME",
    "TEME": "TEME",
}
_UNITS_IN_A_KM = {"Meters": 1000, "Kilometers": 1, "Feet": 1000 / FOOT_M}
_CHOICES = {  # each begins with STK's default
    "CentralBody": ("Earth",),
    "CoordinateSystem": tuple(_FRAMES),
    "DistanceUnit": tuple(_UNITS_IN_A_KM),
    "TimeFormat": ("EpSec",),
    "TimeScale": ("TAI",),
}
_READ = {"scenarioepoch", "numberofephemerispoints", *map(str.lower, _CHOICES)}
_NO_EFFECT = re.compile(
    r"(interpolation|covariance|numberofcovariance|trendingcontrol)\w*|coordinatesystemepoch"
    r"|computevelocity|blockingfactor|messagelevel"
)
_LONGEST_S = 1e10
_EXPORT = "export EphemerisTimePosVel in J2000, ICRF or Fixed, or a CCSDS OEM"
_Line = tuple[int, str, list[str]]
"""A line's number, its text without any comment, and its words in lower case."""


def parse_stk(text: str, source: str, tally: Tally) -> list[Ephemeris] | None:
    """Return the one ephemeris, named for its file, or None if the text is not such a file."""
    opening = _OPENING.search(text, 0, _OPENING_WITHIN)
    if not opening or opening[1].lower() != "ephemeris":
        return None
    lines = _lines(text, text.count("\n", 0, opening.start()) + 1)
    keys, boundaries, columns = _header(lines, source)
    choice = {key: _chosen(key, keys, source) for key in _CHOICES}
    rows, ended = _rows(lines, columns, source, tally)
    _keep_the_stated_count(rows, keys.get("numberofephemerispoints"), ended, source, tally)
    table = rows.take_numbers(range(min(columns, 7)))
    after_s = table[:, 0]
    if len(off := np.flatnonzero(np.abs(after_s) > _LONGEST_S)):
        raise InputError(f"{rows.place(off[0])}: not a time in seconds after ScenarioEpoch")
    tai_s = _epoch_tai_s(keys, source) + after_s
    states = table[:, 1:].reshape(len(table), -1, 3) / _UNITS_IN_A_KM[choice["DistanceUnit"]]

    def segment(first: int, end: int) -> Segment:
        frame = _FRAMES[choice["CoordinateSystem"]]
        return Segment(
            lambda row: rows.place(first + row), frame, tai_s[first:end], states[first:end]
        )

    if "coordinatesystem" not in keys:
        warn(f"{source}: states no CoordinateSystem, so is taken as Fixed, to the Earth; add one")
    runs = _runs(after_s, boundaries.take_numbers([0])[:, 0])
    check_size(len(runs), "segments", source)
    long_runs = [(first, end) for first, end in runs if end - first > 1] or runs
    tally.skip("a boundary's second state", count=len(runs) - len(long_runs))
    name = PurePath(source).name.removesuffix(".gz").removesuffix(".zip")
    return [Ephemeris(PurePath(name).stem, None, source, tuple(segment(*run) for run in long_runs))]


def _lines(text: str, above: int) -> Iterator[_Line]:
    for count, whole in enumerate(text.split("\n")[above:], above + 1):
        line = whole.partition("#")[0]
        if words := line.lower().split(None, 10):
            yield count, line, words


def _header(lines: Iterator[_Line], source: str) -> tuple[dict[str, str], StateRows, int]:
    """Return the keywords' values, the segments' boundaries, and how many columns a row has."""
    keys: dict[str, str] = {}
    boundaries, block = StateRows(f"{source}, line"), ""
    for count, line, words in lines:
        key = words[0]
        if key == "end":
            block = ""
        elif block == "segmentboundarytimes":
            boundaries.add(count, line)
        elif key == "begin" and words[1:] in (["segmentboundarytimes"], ["trendingcontroltimes"]):
            block = words[1]
        elif key in _COLUMNS:
            return keys, boundaries, _COLUMNS[key]
        elif key in _READ:
            value = " ".join(line.split(None, 10)[1:])
            if keys.setdefault(key, value) != value:
                raise InputError(f"{source}, line {count}: {line.split()[0]} is there twice")
        elif not block and not _NO_EFFECT.fullmatch(key):
            raise InputError(
                f"{source}, line {count}: STK's {line.strip()!r:.50} is not supported; {_EXPORT}"
            )
    raise InputError(f"{source}: the STK ephemeris has no table of positions; {_EXPORT}")


def _chosen(key: str, keys: dict[str, str], source: str) -> str:
    allowed = _CHOICES[key]
    written = keys.get(key.lower(), allowed[0])
    for value in allowed:
        if re.fullmatch(r"ITRF\d*" if value == "ITRF" else value, written, re.IGNORECASE):
            return value
    raise InputError(
        f"{source}: STK's {key} {written!r:.40} is not supported; "
        f"export it with {' or '.join(allowed)}"
    )


def _rows(
    lines: Iterator[_Line], columns: int, source: str, tally: Tally
) -> tuple[StateRows, bool]:
    """Return the table's rows, and whether END Ephemeris follows them."""
    rows, in_covariance = StateRows(f"{source}, line"), False
    for count, line, words in lines:
        if words == ["end", "ephemeris"]:
            if after := next(lines, None):
                place, rest = f"line {after[0]}", sum(1 for _ in lines)
                tally.lose("a line after END Ephemeris", place, 1 + rest)
            return rows, True
        if words[0].startswith("covariancetimepos"):
            in_covariance = True
        elif in_covariance:
            tally.skip("a line of covariance", f"line {count}")
        elif len(words) == columns:
            rows.add(count, line)
        else:
            raise InputError(
                f"{source}, line {count}: expected a time and {columns - 1} numbers, "
                f"not {line.strip()!r:.40}; export the STK ephemeris again"
            )
    return rows, False


def _keep_the_stated_count(
    rows: StateRows, stated: str | None, ended: bool, source: str, tally: Tally
) -> None:
    """Drop the rows beyond NumberOfEphemerisPoints, as STK does."""
    if stated is not None and not re.fullmatch(r"[0-9]{1,9}", stated):
        raise InputError(f"{source}: NumberOfEphemerisPoints {stated!r:.40} is not a count")
    held = len(rows.counts)
    wanted = held if stated is None else int(stated)
    if not ended and (stated is None or held < wanted):
        raise InputError(f"{source}: cut short, as it has no END Ephemeris; export it again")
    if not min(held, wanted):
        raise InputError(f"{source}: the STK ephemeris has no points; export it again")
    if held > wanted:
        tally.lose("a point beyond NumberOfEphemerisPoints", rows.place(wanted), held - wanted)
        del rows.texts[wanted:]


def _epoch_tai_s(keys: dict[str, str], source: str) -> float:
    if not (text := keys.get("scenarioepoch")):
        raise InputError(
            f"{source}: the STK ephemeris has no ScenarioEpoch, from which its times count; "
            "add one in UTC, like ScenarioEpoch 4 Mar 2025 00:00:00.000"
        )
    [epoch] = parse_moments([text], [f"{source}, ScenarioEpoch"])
    if epoch.year not in YEARS:
        raise InputError(f"{source}, ScenarioEpoch: the year {epoch.year} cannot be right")
    utc_s = epoch.replace(tzinfo=epoch.tzinfo or UTC).timestamp()
    return utc_s + float(tai_ahead_s(np.array(utc_s)))


def _runs(after_s: Floats, boundaries_s: Floats) -> list[tuple[int, int]]:
    """Return each segment's first and end row. At a boundary, two rows have the same time."""
    again = np.flatnonzero(np.diff(after_s) == 0) + 1
    cuts = again[np.isin(after_s[again].round(3), boundaries_s.round(3))]
    return list(pairwise([0, *cuts.tolist(), len(after_s)]))
