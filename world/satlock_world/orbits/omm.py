"""Orbit Mean-elements Messages, as JSON, XML, KVN or CSV from CelesTrak or Space-Track."""

import contextlib
import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import lru_cache
from itertools import islice

from sgp4.alpha5 import from_alpha5

from satlock_core import limits
from satlock_core.errors import InputError, warn
from satlock_core.files.tally import Tally
from satlock_world.orbits.ccsds import check_unit, day_s, xml_segments
from satlock_world.orbits.elements import NOT_SGP4, Elements
from satlock_world.orbits.sizes import check_size
from satlock_world.parsing.csv_tables import read_sheet
from satlock_world.parsing.dates import parse_moments
from satlock_world.parsing.json_tables import parse_json
from satlock_world.parsing.quantities import number
from satlock_world.parsing.sheet import Row, Sheet

_REQUIRED = (
    "mean_motion",
    "eccentricity",
    "inclination",
    "ra_of_asc_node",
    "arg_of_pericenter",
    "mean_anomaly",
)
_ASSUMED = {
    "ref_frame": ("TEME",),
    "time_system": ("UTC",),
    "center_name": ("EARTH",),
    "mean_element_theory": ("SGP4", "SGP/SGP4", "SDP4", "TLE"),
}
_SIGNS_OF_DRAG = {"bstar", "b*", "b", "b_star", "drag", "ccsds_omm_vers", "element_set_no"}
"""Keys of a file that is no mere design, and so should have BSTAR in every record."""
_READ = {
    *("epoch", "object_name", "object_id", "norad_cat_id", "bterm", "ephemeris_type"),
    *_REQUIRED,
    *_ASSUMED,
    *_SIGNS_OF_DRAG,
}
_USUAL_EPOCH = re.compile(r"(19|20)\d\d-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,6})?Z?", re.ASCII)
_WORDS = re.compile(r"\s*(?!COMMENT|\w+_(START|STOP)\s*$)\w", re.IGNORECASE)
_NUMBERED = re.compile(r"(\d{1,9}|[A-Z]\d{4})([.,]0+)?", re.ASCII)
_ZERO = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_ZERO = _ZERO.replace(tzinfo=None)
_IN_A_HEADER = {"mean_motion", "epoch"}


def parse_omm(text: str, source: str, tally: Tally) -> list[Elements] | None:
    """Return the element sets, or None if the text is in none of OMM's forms."""
    start = text.lstrip()
    if start[:1] in ("[", "{") and start[1:].lstrip()[:1] in ("{", '"', "]"):
        sheet = _sheet(_json(text, source))
    elif start.startswith("<"):
        sheet = _sheet(_xml(start, source, tally))
    elif re.search(r"\n[ \t]*(MEAN_MOTION|CCSDS_OMM_VERS)[ \t]*=", "\n" + text, re.IGNORECASE):
        sheet = _sheet(_kvn(text, source, tally))
    elif table := read_sheet(text, source, lambda keys: _IN_A_HEADER & {*keys}, tally=tally):
        sheet = table
    else:
        return None
    check_size(len(sheet.rows), "element sets", source)
    for key, unit in sheet.units.items():
        check_unit(key, unit, f"{source}, the row of units")
    _check_for_sgp4(sheet)
    sets = _elements(sheet)
    bare = [one.place for one, drag in zip(sets, sheet.column("bstar"), strict=True) if not drag]
    if bare and any(any(sheet.column(key)) for key in _SIGNS_OF_DRAG):
        others = f" (like {len(bare) - 1:,} more)" if bare[1:] else ""
        warn(f"{bare[0]}: has no BSTAR{others}, so is flown without drag; give 0 if that is meant")
    return sets


def _sheet(rows: Iterator[Row]) -> Sheet:
    """Return the rows as a table, stopping just past the limit."""
    kept = list(islice(rows, limits.ELEMENT_SETS + 1))
    return Sheet({key: key for key in set().union(*(row.cells for row in kept))}, kept, [])


def _check_for_sgp4(sheet: Sheet) -> None:
    for key in filter(sheet.headings.__contains__, ("bterm", "ephemeris_type", *_ASSUMED)):
        cells = sheet.column(key)
        for cell in filter(None, dict.fromkeys(cells)):
            if fault := _why_not_for_sgp4(key, cell):
                raise InputError(f"{sheet.places[cells.index(cell)]}: {fault}")


def _why_not_for_sgp4(key: str, cell: str) -> str | None:
    if key == "ephemeris_type":
        return NOT_SGP4.get(cell.replace(",", ".").partition(".")[0].lstrip("0"))
    if key == "bterm" or (key == "mean_element_theory" and cell.upper().endswith("XP")):
        return NOT_SGP4["4"]
    if cell.upper() not in _ASSUMED[key]:
        return f"{key.upper()} is {cell!r:.40}, but SGP4 needs {_ASSUMED[key][0]}"
    return None


@lru_cache(maxsize=256)
def _key(written: str) -> str:
    """Return a key in lower case, or nothing if the text is not one word."""
    return match[1].lower() if (match := re.fullmatch(r"\s*([\w*]+)\s*", written)) else ""


def _json(text: str, source: str) -> Iterator[Row]:
    check_size(sum(map(text.count, ",[{")), "JSON values", source)
    parsed = parse_json(text, source, "download it again")
    entries = parsed if isinstance(parsed, list) else [parsed]
    entries.reverse()
    for count in range(1, len(entries) + 1):
        fields = entry.items() if isinstance(entry := entries.pop(), dict) else ()
        cells = {
            key: text
            for written, value in fields
            if (key := _key(written)) in _READ
            and value is not None
            and (text := str(value).strip())
        }
        yield Row(f"{source}, entry {count}", cells)


def _xml(text: str, source: str, tally: Tally) -> Iterator[Row]:
    for segment in xml_segments(text, source, "omm", tally):
        cells: dict[str, str] = {}
        for _, group in segment.groups:
            for key in group.keys() & _READ:
                if cells.setdefault(key, group[key]) != group[key]:
                    raise InputError(f"{segment.place}: {key.upper()} is there twice; remove one")
        if any(group for _, group in segment.groups):
            yield Row(segment.place, cells)
        else:  # CelesTrak leaves one for a satellite without elements
            tally.skip("an empty segment", segment.place)


def _kvn(text: str, source: str, tally: Tally) -> Iterator[Row]:
    """Yield each message as a row. Its version, or a key that comes again, begins the next."""
    row = None
    seen: set[str] = set()
    for count, line in enumerate(text.split("\n"), 1):
        written, equals, value = line.partition("=")
        if not equals or not (key := _key(written)):
            if row and line and _WORDS.match(line):
                tally.lose("a line that is not KEY = value", f"line {count}")
            continue
        if key == "comment":
            continue
        if row is None or key in seen or key == "ccsds_omm_vers":
            if row:
                yield row
            row, seen = Row(f"{source}, line {count}", {}), set()
        seen.add(key)
        if key in _READ:
            if "[" in value and key != "object_name":
                value, _, unit = value.partition("[")
                check_unit(key, unit.strip().removesuffix("]"), f"{source}, line {count}")
            if value := value.strip():
                row.cells[key] = value
    if row:
        yield row


def _required(sheet: Sheet, key: str) -> list[str]:
    if not all(cells := sheet.column(key)):
        place = sheet.places[cells.index("")]
        raise InputError(f"{place}: has no {key.upper()}; download the elements again")
    return cells


def _epochs(sheet: Sheet) -> list[datetime]:
    texts = _required(sheet, "epoch")
    if all(map(_USUAL_EPOCH.fullmatch, texts)):
        with contextlib.suppress(ValueError):  # the slower reader names the place
            return list(map(datetime.fromisoformat, texts))
    for text, place in zip(texts, sheet.places, strict=True):
        if not re.search(r":\d\d[:.,]\d\d|^\d{9,10}$", text):
            raise InputError(
                f"{place}: EPOCH {text!r:.40} has lost its seconds, as spreadsheets do; "
                "use the file as it was downloaded"
            )
    return parse_moments(list(map(_calendar, texts)), sheet.places)


def _calendar(epoch: str) -> str:
    """Return an epoch with its month and day, for which OMM also allows a day of the year."""
    if epoch[8:9] == "T" and (midnight_s := day_s(epoch[:8])) is not None:
        return f"{datetime.fromtimestamp(midnight_s, UTC):%Y-%m-%d}{epoch[8:]}"
    return epoch


def _values(sheet: Sheet, key: str) -> list[float]:
    texts = _required(sheet, key) if key in _REQUIRED else [t or "0" for t in sheet.column(key)]
    if (whole := "".join(texts)).isascii() and "_" not in whole:
        with contextlib.suppress(ValueError):  # the slower reader names the place
            if math.isfinite(sum(values := list(map(float, texts)))):
                return values
    places = (f"{place}, {key.upper()}" for place in sheet.places)
    return list(map(number, texts, places))


def _catalogue_number(text: str, name: str, place: str) -> int | None:
    numbered = _NUMBERED.fullmatch(text.upper())
    if not numbered and (text or not name):
        raise InputError(f"{place}: NORAD_CAT_ID {text!r:.40} is not a catalogue number")
    return from_alpha5(numbered[1]) if numbered else None


def _elements(sheet: Sheet) -> list[Elements]:
    """Return the sets, read a column at a time, which is quicker and smaller than by rows."""
    epochs_ms = [
        (epoch - (_ZERO if epoch.tzinfo else _NAIVE_ZERO)).total_seconds() * 1000
        for epoch in _epochs(sheet)
    ]
    values = [_values(sheet, key) for key in (*_REQUIRED, "bstar")]
    names = [name.removeprefix("0 ") for name in sheet.column("object_name")]
    places = list(sheet.places)
    numbers = map(_catalogue_number, sheet.column("norad_cat_id"), names, places)
    return list(
        map(Elements, names, numbers, places, epochs_ms, *values, sheet.column("object_id"))
    )
