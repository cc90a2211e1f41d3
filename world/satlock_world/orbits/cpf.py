"""The laser-ranging service's Consolidated Prediction Format, versions 1 and 2."""

import re

from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_world.orbits.ephemeris import Ephemeris
from satlock_world.orbits.segment import Segment
from satlock_world.orbits.sizes import check_size
from satlock_world.orbits.state_rows import StateRows
from satlock_world.orbits.time_systems import tai_ahead_s

_OPENING = re.compile(r"\n[ \t]*H1[ \t]+CPF\b", re.IGNORECASE)
_UNIX_EPOCH_MJD = 40_587
_NAME_FIELD = {"1": 9, "2": 10}
_FRAMES = {"0": "ITRF", "1": "true of date", "2": "EME2000"}
_NOTES = {"00", "H3", "H4", "H5", "H9"}
_NOT_POSITIONS = {"20", "30", "40", "50", "60", "70"}
_AGAIN = "download the file again"
_Header = tuple[str, list[str]]


def parse_cpf(text: str, source: str, tally: Tally) -> list[Ephemeris] | None:
    """Return the ephemerides of CPF files joined end to end, or None if the text is not CPF."""
    if not _OPENING.search("\n" + text):
        return None
    found: list[Ephemeris] = []
    headers: list[_Header] = []
    rows = StateRows(f"{source}, line")
    for count, line in enumerate(text.split("\n"), 1):
        if not (fields := line.split(None, 30)) or (kind := fields[0].upper()) in _NOTES:
            continue
        if kind == "10" and len(headers) == 2:
            rows.add(count, line)
            if len(fields) != 8 or fields[1] != "0":
                raise InputError(f"{rows.place(-1)}: {_why_no_position(fields)}")
            continue
        place, expected = f"{source}, line {count}", (("H1",), ("H2",), ("10", "99"))[len(headers)]
        if kind in _NOT_POSITIONS:
            tally.skip("a velocity or a correction", place)
        elif kind not in expected:
            raise InputError(
                f"{place}: expected CPF record {' or '.join(expected)}, not {kind!r:.40}; {_AGAIN}"
            )
        elif kind == "99":
            found.append(_ephemeris(headers, rows))
            check_size(len(found), "segments", source)
            headers, rows = [], StateRows(rows.where)
        else:
            headers.append((place, fields))
    if headers:
        raise InputError(f"{source}: cut short, as it does not end with record 99; {_AGAIN}")
    return found


def _why_no_position(fields: list[str]) -> str:
    if len(fields) != 8:
        return f"a CPF position has 8 fields, not {len(fields)}; {_AGAIN}"
    return (
        f"direction {fields[1]!r:.40} is one leg of a laser's trip, as for the Moon; "
        "only geocentric positions, direction 0, are supported"
    )


def _ephemeris(headers: list[_Header], rows: StateRows) -> Ephemeris:
    (place, h1), (h2_place, h2) = headers
    name_field = _NAME_FIELD.get("".join(h1[2:3]).lstrip("0"))
    if name_field is None or len(h1) <= name_field:
        raise InputError(f"{place}: not the header of CPF version 1 or 2; {_AGAIN}")
    if len(h2) < 22 or not re.fullmatch(r"[0-9]{1,9}", h2[3]):
        raise InputError(f"{h2_place}: not a whole H2 record; {_AGAIN}")
    if not rows.counts:
        raise InputError(f"{place}: no positions follow; {_AGAIN}")
    table = rows.take_numbers(range(2, 8))  # the day, the second, a leap-second flag, and metres
    day, second = table[:, 0], table[:, 1]
    good = (day % 1 == 0) & (day > 36_000) & (day < 100_000) & (second >= 0) & (second < 86_401)
    if not good.all():
        raise InputError(
            f"{rows.place(int(good.argmin()))}: not a modified Julian day and a second of it; "
            f"{_AGAIN}"
        )
    day_s = (day - _UNIX_EPOCH_MJD) * 86_400
    segment = Segment(
        rows.place,
        _FRAMES.get(h2[19], h2[19]),
        day_s + tai_ahead_s(day_s) + second,
        table[:, None, 3:] / 1000,
    )
    return Ephemeris(h1[name_field], int(h2[3]) or None, place, (segment,), h2[1])
