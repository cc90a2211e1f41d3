"""The laser-ranging service's Consolidated Prediction Format, versions 1 and 2."""

import re

import numpy as np

from satlock_core.errors import InputError
from satlock_world.orbits.ephemeris import Ephemeris
from satlock_world.orbits.segment import Segment
from satlock_world.orbits.time_systems import tai_ahead_s
from satlock_world.parsing.csv_tables import number

_OPENING = re.compile(r"^[ \t]*H1[ \t]+CPF\b", re.MULTILINE | re.IGNORECASE)
_UNIX_EPOCH_MJD = 40_587
_NAME_FIELD = {"1": 9, "2": 10}
_FRAMES = {"0": "ITRF", "1": "true of date", "2": "EME2000"}
_UNUSED = {"00", "20", "30", "40", "50", "60", "70", "H3", "H4", "H5", "H9"}
_AGAIN = "download the file again"
_Record = tuple[str, list[str]]


def parse_cpf(text: str, source: object) -> list[Ephemeris] | None:
    """Return the ephemerides of CPF files joined end to end, or None if the text is not CPF."""
    if not _OPENING.search(text):
        return None
    found: list[Ephemeris] = []
    records: list[_Record] = []
    for count, line in enumerate(text.split("\n"), 1):
        fields, place = line.split(), f"{source}, line {count}"
        if not fields or (kind := fields[0].upper()) in _UNUSED:
            continue
        expected = ("H1",) if not records else ("H2",) if len(records) == 1 else ("10", "99")
        if kind not in expected:
            raise InputError(
                f"{place}: expected CPF record {' or '.join(expected)}, not {kind!r:.40}; {_AGAIN}"
            )
        if kind == "99":
            found.append(_ephemeris(records))
            records = []
        else:
            records.append((place, fields))
    if records:
        raise InputError(f"{source}: cut short, as it does not end with record 99; {_AGAIN}")
    return found


def _ephemeris(records: list[_Record]) -> Ephemeris:
    (place, h1), (h2_place, h2), *rows = records
    name_field = _NAME_FIELD.get("".join(h1[2:3]).lstrip("0"))
    if name_field is None or len(h1) <= name_field:
        raise InputError(f"{place}: not the header of CPF version 1 or 2; {_AGAIN}")
    if len(h2) < 22 or not re.fullmatch(r"[0-9]{1,9}", h2[3]):
        raise InputError(f"{h2_place}: not a whole H2 record; {_AGAIN}")
    if not rows:
        raise InputError(f"{place}: no positions follow; {_AGAIN}")
    table = np.array([_position(*row) for row in rows])
    day_s = (table[:, 0] - _UNIX_EPOCH_MJD) * 86_400
    segment = Segment(
        [row_place for row_place, _ in rows],
        _FRAMES.get(h2[19], h2[19]),
        day_s + tai_ahead_s(day_s) + table[:, 1],
        table[:, None, 3:] / 1000,
    )
    return Ephemeris(h1[name_field], int(h2[3]) or None, place, (segment,))


def _position(place: str, fields: list[str]) -> list[float]:
    """Return the day, the second, the leap-second flag, and x, y and z in metres."""
    if len(fields) != 8:
        raise InputError(f"{place}: a CPF position has 8 fields, not {len(fields)}; {_AGAIN}")
    if fields[1] != "0":
        raise InputError(
            f"{place}: direction {fields[1]!r} is one leg of a laser's trip, as for the Moon; "
            "only geocentric positions, direction 0, are supported"
        )
    values = [number(field, place) for field in fields[2:]]
    if not (values[0].is_integer() and 36_000 < values[0] < 100_000 and 0 <= values[1] < 86_401):
        raise InputError(f"{place}: not a modified Julian day and a second of it; {_AGAIN}")
    return values
