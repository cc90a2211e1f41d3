"""Orbit Mean-elements Messages, as JSON, XML, KVN or CSV from CelesTrak or Space-Track."""

import json
import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from sgp4.alpha5 import from_alpha5

from satlock_core.errors import InputError
from satlock_world.orbits.ccsds import KVN_LINE, tag, xml_segments
from satlock_world.orbits.elements import NOT_SGP4, Elements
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


def parse_omm(text: str, source: object) -> list[Elements] | None:
    """Return the element sets, or None if the text is in none of OMM's forms."""
    start = text.lstrip()
    if start[:1] in ("[", "{") and start[1:].lstrip()[:1] in ("{", '"', "]"):
        rows = list(_json(text, source))
    elif start.startswith("<"):
        rows = list(_xml(start, source))
    elif re.search(r"^[ \t]*MEAN_MOTION[ \t]*=", text, re.MULTILINE | re.IGNORECASE):
        rows = list(_kvn(text, source))
    elif sheet := read_sheet(text, source, lambda keys: {"mean_motion", "epoch"} & {*keys}):
        rows = sheet.rows
    else:
        return None
    for row in rows:
        if _is_xp(row.cells):
            raise InputError(f"{row.place}: {NOT_SGP4}")
        if missing := [key for key in ("epoch", *_REQUIRED) if key not in row.cells]:
            raise InputError(
                f"{row.place}: has no {missing[0].upper()}; download the elements again"
            )
    epochs = parse_moments(
        [_calendar(row.cells["epoch"]) for row in rows], [row.place for row in rows]
    )
    return list(map(_elements, rows, epochs))


def _is_xp(cells: dict[str, str]) -> bool:
    return bool(
        re.fullmatch(r"0*4([.,]0*)?", cells.get("ephemeris_type", ""))
        or cells.get("mean_element_theory", "").upper().endswith("XP")
        or cells.get("bterm")
    )


def _json(text: str, source: object) -> Iterator[Row]:
    try:
        parsed = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: not valid JSON ({error}); download it again") from None
    for count, entry in enumerate(parsed if isinstance(parsed, list) else [parsed], 1):
        fields = entry.items() if isinstance(entry, dict) else ()
        yield Row(
            f"{source}, entry {count}",
            {k.lower(): str(v).strip() for k, v in fields if v not in (None, "")},
        )


def _xml(text: str, source: object) -> Iterator[Row]:
    for place, segment in xml_segments(text, source):
        cells = {
            tag(node): value for node in segment.iter() if (value := (node.text or "").strip())
        }
        if cells:  # CelesTrak leaves an empty segment for a satellite without elements
            yield Row(place, cells)


def _kvn(text: str, source: object) -> Iterator[Row]:
    """Yield each message as a row. A key that comes again begins the next."""
    row = None
    seen: set[str] = set()
    for count, line in enumerate(text.split("\n"), 1):
        if not (match := KVN_LINE.fullmatch(line)) or match[1].upper() == "COMMENT":
            continue
        key, value = match[1].lower(), match[2].strip()
        if row is None or key in seen:
            if row:
                yield row
            row, seen = Row(f"{source}, line {count}", {}), set()
        seen.add(key)
        if value := value if key == "object_name" else value.partition("[")[0].strip():  # [units]
            row.cells[key] = value
    if row:
        yield row


def _calendar(epoch: str) -> str:
    """Return an epoch with its month and day, for which OMM also allows a day of the year."""
    if match := re.fullmatch(r"([12]\d{3})-([0-3]\d\d)(T.*)", epoch):
        day = datetime(int(match[1]), 1, 1, tzinfo=UTC) + timedelta(int(match[2]) - 1)
        return f"{day:%Y-%m-%d}{match[3]}"
    return epoch


def _elements(row: Row, epoch: datetime) -> Elements:
    cells = row.cells
    for key, allowed in _ASSUMED.items():
        if cells.get(key, allowed[0]).upper() not in allowed:
            raise InputError(
                f"{row.place}: {key.upper()} is {cells[key]!r}, but SGP4 needs {allowed[0]}"
            )
    if not re.search(r":\d\d[:.,]\d\d|^\d{9,10}$", cells["epoch"]):
        raise InputError(
            f"{row.place}: EPOCH {cells['epoch']!r} has lost its seconds, as spreadsheets do; "
            "use the file as it was downloaded"
        )
    name, catalogued = (
        cells.get("object_name", "").removeprefix("0 "),
        cells.get("norad_cat_id", ""),
    )
    numbered = re.fullmatch(r"(\d{1,9}|[A-Z]\d{4})([.,]0+)?", catalogued.upper(), re.ASCII)
    if not numbered and (catalogued or not name):
        raise InputError(f"{row.place}: NORAD_CAT_ID {catalogued!r} is not a catalogue number")
    return Elements(
        name,
        from_alpha5(numbered[1]) if numbered else None,
        row.place,
        epoch.replace(tzinfo=epoch.tzinfo or UTC).timestamp() * 1000,
        *(
            number(cells.get(key, "0"), f"{row.place}, {key.upper()}")
            for key in (*_REQUIRED, "bstar")
        ),
    )
