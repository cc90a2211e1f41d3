"""Orbit Mean-elements Messages, as JSON, XML, KVN or CSV from CelesTrak or Space-Track."""

import contextlib
import json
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
from satlock_world.parsing.csv_tables import Row, number, read_sheet
from satlock_world.parsing.dates import parse_moments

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
        found = _json(text, source)
    elif start.startswith("<"):
        found = _xml(start, source, tally)
    elif re.search(r"\n[ \t]*(MEAN_MOTION|CCSDS_OMM_VERS)[ \t]*=", "\n" + text, re.IGNORECASE):
        found = _kvn(text, source, tally)
    elif sheet := read_sheet(text, source, lambda keys: _IN_A_HEADER & {*keys}, tally=tally):
        for key, unit in sheet.units.items():
            check_unit(key, unit, f"{source}, the row of units")
        check_size(len(sheet.rows), "element sets", source)
        found = (Row(r.place, {k: r.cells[k] for k in _READ & r.cells.keys()}) for r in sheet.rows)
    else:
        return None
    rows = list(islice(map(_checked, found), limits.ELEMENT_SETS + 1))
    check_size(len(rows), "element sets", source)
    sets = list(map(_elements, rows, _epochs(rows)))
    bare = [row.place for row in rows if "bstar" not in row.cells]
    if bare and any(_SIGNS_OF_DRAG & row.cells.keys() for row in rows):
        others = f" (like {len(bare) - 1:,} more)" if bare[1:] else ""
        warn(f"{bare[0]}: has no BSTAR{others}, so is flown without drag; give 0 if that is meant")
    return sets


def _checked(row: Row) -> Row:
    cells = row.cells
    kind = cells.get("ephemeris_type", "").replace(",", ".").partition(".")[0].lstrip("0")
    if cells.get("mean_element_theory", "").upper().endswith("XP") or cells.get("bterm"):
        kind = "4"
    if kind in NOT_SGP4:
        raise InputError(f"{row.place}: {NOT_SGP4[kind]}")
    for key, allowed in _ASSUMED.items():
        if key in cells and cells[key].upper() not in allowed:
            raise InputError(
                f"{row.place}: {key.upper()} is {cells[key]!r:.40}, but SGP4 needs {allowed[0]}"
            )
    for key in ("epoch", *_REQUIRED):
        if key not in cells:
            raise InputError(f"{row.place}: has no {key.upper()}; download the elements again")
    return row


@lru_cache(maxsize=256)
def _key(written: str) -> str:
    """Return a key in lower case, or nothing if the text is not one word."""
    return match[1].lower() if (match := re.fullmatch(r"\s*([\w*]+)\s*", written)) else ""


def _json(text: str, source: str) -> Iterator[Row]:
    check_size(sum(map(text.count, ",[{")), "JSON values", source)
    try:
        parsed = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: not valid JSON ({error}); download it again") from None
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


def _epochs(rows: list[Row]) -> list[datetime]:
    texts = [row.cells["epoch"] for row in rows]
    if all(map(_USUAL_EPOCH.fullmatch, texts)):
        with contextlib.suppress(ValueError):  # the slower reader names the place
            return list(map(datetime.fromisoformat, texts))
    for text, row in zip(texts, rows, strict=True):
        if not re.search(r":\d\d[:.,]\d\d|^\d{9,10}$", text):
            raise InputError(
                f"{row.place}: EPOCH {text!r:.40} has lost its seconds, as spreadsheets do; "
                "use the file as it was downloaded"
            )
    return parse_moments(list(map(_calendar, texts)), [row.place for row in rows])


def _calendar(epoch: str) -> str:
    """Return an epoch with its month and day, for which OMM also allows a day of the year."""
    if epoch[8:9] == "T" and (midnight_s := day_s(epoch[:8])) is not None:
        return f"{datetime.fromtimestamp(midnight_s, UTC):%Y-%m-%d}{epoch[8:]}"
    return epoch


def _value(row: Row, key: str) -> float:
    text = row.cells.get(key, "0")
    try:
        if "_" not in text and text.isascii() and math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    return number(text, f"{row.place}, {key.upper()}")


def _elements(row: Row, epoch: datetime) -> Elements:
    cells = row.cells
    name, catalogued = (
        cells.get("object_name", "").removeprefix("0 "),
        cells.get("norad_cat_id", ""),
    )
    numbered = _NUMBERED.fullmatch(catalogued.upper())
    if not numbered and (catalogued or not name):
        raise InputError(f"{row.place}: NORAD_CAT_ID {catalogued!r:.40} is not a catalogue number")
    return Elements(
        name,
        from_alpha5(numbered[1]) if numbered else None,
        row.place,
        (epoch - (_ZERO if epoch.tzinfo else _NAIVE_ZERO)).total_seconds() * 1000,
        _value(row, "mean_motion"),
        _value(row, "eccentricity"),
        _value(row, "inclination"),
        _value(row, "ra_of_asc_node"),
        _value(row, "arg_of_pericenter"),
        _value(row, "mean_anomaly"),
        _value(row, "bstar"),
        cells.get("object_id", ""),
    )
