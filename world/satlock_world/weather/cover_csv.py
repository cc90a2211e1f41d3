"""Cloud cover in CSV, with what the lines above its tables say."""

import re
from collections.abc import Iterator
from datetime import UTC, timedelta, timezone
from pathlib import Path

from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_world.parsing.csv_tables import read_sheet
from satlock_world.scenario.schema import CloudColumns, WeatherSettings
from satlock_world.weather.cloud_record import Place, Sample
from satlock_world.weather.cover_table import SiteHeader, find_columns, table_samples
from satlock_world.weather.open_meteo import finest, stated_places

_HEADER = re.compile(r"(^|[,;\t|])[ \"]*time[ \"]*($|[,;\t|])", re.IGNORECASE)
_POWER_PLACE = re.compile(
    r"latitude\W+?(-?[\d]+\.?\d*)\W+longitude\W+?(-?\d+\.?\d*)", re.IGNORECASE
)


def cover_csv(
    text: str, path: Path, settings: WeatherSettings, tally: Tally
) -> list[Sample] | None:
    lines = text.split("\n")
    starts = [index for index, line in enumerate(lines) if _HEADER.search(line)]
    above = "\n".join(lines[: starts[0]]) if starts else ""
    places = read_sheet(above, path, lambda keys: "utc_offset_seconds" in keys)
    open_meteo = places is not None
    stated = stated_places(places) if places else {"": _power_header(text, path)}
    if not open_meteo:  # the same header again only continues a table
        starts = [0] + [start for start in starts if lines[start] != lines[starts[0]]]
    named = settings.columns or CloudColumns()
    sheets = [
        sheet
        for start, part in _parts(lines, starts)
        if (
            sheet := read_sheet(
                part,
                path,
                lambda keys: find_columns(keys, named, open_meteo),
                lines_above=start,
            )
        )
    ]
    tables = [table_samples(sheet, path, settings, stated, open_meteo) for sheet in sheets]
    if not tables:
        return None
    return finest(tables) if open_meteo else [sample for table in tables for sample in table]


def _parts(lines: list[str], starts: list[int]) -> Iterator[tuple[int, str]]:
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
        yield start, "\n".join(lines[start:end])


def _power_header(text: str, path: Path) -> SiteHeader:
    """Return the zone and place in NASA POWER's header.

    Its local solar time (LST) is that of the nearest 15 degrees of longitude.
    """
    header, marked, _ = text[:20_000].upper().partition("-END HEADER-")
    if not marked:
        return SiteHeader()
    found = _POWER_PLACE.search(header)
    place = Place(float(found[1]), float(found[2])) if found else None
    if not re.search(r"\bLST\b", header):
        return SiteHeader(UTC if re.search(r"\bUTC\b", header) else None, place)
    if place is None or abs(place.longitude_deg) > 180:
        raise InputError(f"{path}: is in local solar time but gives no longitude; ask for UTC")
    return SiteHeader(timezone(timedelta(hours=round(place.longitude_deg / 15))), place)
