"""Cloud cover in CSV, with what the lines above its tables say."""

import re
from datetime import UTC, timedelta, timezone
from itertools import pairwise
from pathlib import Path

from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_world.parsing.csv_tables import read_sheet
from satlock_world.scenario.schema import CloudColumns, WeatherSettings
from satlock_world.weather.cover_table import SiteHeader, find_columns, finest, table_samples
from satlock_world.weather.open_meteo import stated_places
from satlock_world.weather.samples import Series
from satlock_world.weather.sites import place_of

_TIME_CELL = re.compile(r'[Tt](?i:ime(?<![^,;\t|\n "]time))[ "]*(?:$|[,;\t|])', re.MULTILINE)
_HEADER = re.compile(r'(?:^|[,;\t|])[ "]*+time[ "]*+(?:$|[,;\t|])', re.IGNORECASE)
# Its number, name and state, then its zone, latitude, longitude and elevation.
_TMY3_SITE = re.compile(r"\d+,.*,(-?\d\d?(?:\.\d+)?),(-?[\d.]+),(-?[\d.]+),-?[\d.]+,*\n")
# Under the line that has LON(east) and LAT(north), each station's number and then those two.
_KNMI_SITE = re.compile(r"^# *(\d{3}):? +(-?\d+\.\d+) +(-?\d+\.\d+) ", re.MULTILINE)
_POWER_PLACE = re.compile(
    r"latitude\W+?(-?[\d]+\.?\d*)\W+longitude\W+?(-?\d+\.?\d*)", re.IGNORECASE
)


def cover_csv(
    text: str, path: Path, settings: WeatherSettings, tally: Tally
) -> list[Series] | None:
    headers = _header_lines(text, path)
    above = text[: min(headers, default=0)]
    places = read_sheet(above, path, lambda keys: "utc_offset_seconds" in keys)
    open_meteo = places is not None
    stated = stated_places(places) if places else _site_headers(text, path)
    starts = list(headers)
    if not open_meteo:  # the same header again only continues a table
        starts = [0] + [start for start in starts if headers[start] != headers[starts[0]]]
    if len(starts) > limits.CLOUD_TABLES:
        raise InputError(f"{path}: has over {limits.CLOUD_TABLES:,} tables; take fewer places")
    named = settings.columns or CloudColumns()
    tables, lines_above = [], text.count("\n", 0, starts[0])
    for start, end in pairwise([*starts, len(text)]):
        part = text[start:end]
        sheet = read_sheet(
            part,
            path,
            lambda keys: find_columns(keys, named, open_meteo),
            tally=tally,
            lines_above=lines_above,
        )
        if sheet:
            tables.append(table_samples(sheet, path, settings, stated, open_meteo))
        elif start:
            leave_out = tally.skip if open_meteo else tally.lose
            rows = part.strip().count("\n")
            leave_out("under a header without cloud cover", f"line {lines_above + 2}", rows)
        lines_above += part.count("\n")
    if not tables:
        return None
    return finest(tables, tally) if open_meteo else [one for table in tables for one in table]


def _header_lines(text: str, path: Path) -> dict[int, str]:
    """Return the lines that have a cell saying "time", by where they start."""
    headers: dict[int, str] = {}
    end = 0
    for _ in range(limits.OTHER_LINES):
        if not (found := _TIME_CELL.search(text, end)):
            return headers
        start = text.rfind("\n", 0, found.start()) + 1
        end = text.find("\n", found.start()) % (len(text) + 1)
        if _HEADER.search(text[start:end]):
            headers[start] = text[start:end]
    raise InputError(f"{path}: has over {limits.OTHER_LINES:,} headers; keep only the first")


def _site_headers(text: str, path: Path) -> dict[str, SiteHeader]:
    """Return what the lines above a table say of each site, with "" for any."""
    start = text[:20_000].upper()
    if (site := _TMY3_SITE.match(start[:300])) and abs(float(site[1])) <= 14:
        zone = timezone(timedelta(hours=float(site[1])))
        return {"": SiteHeader(zone, place_of(site[2], site[3]))}
    if knmi := _KNMI_SITE.findall(start.partition("LON(EAST)")[2]):
        return {name: SiteHeader(None, place_of(north, east)) for name, east, north in knmi}
    return {"": _power_header(start, path)}


def _power_header(start: str, path: Path) -> SiteHeader:
    """Return the zone and place in NASA POWER's header.

    Its local solar time (LST) is that of the nearest 15 degrees of longitude.
    """
    if start.startswith("#NAME?"):  # Excel takes the lines around the header for formulas
        start = start.replace("\n#NAME?", "-END HEADER-")
    header, marked, _ = start.partition("-END HEADER-")
    if not marked:
        return SiteHeader()
    found = _POWER_PLACE.search(header)
    place = place_of(found[1], found[2]) if found else None
    if not re.search(r"\bLST\b", header):
        return SiteHeader(UTC if re.search(r"\bUTC\b", header) else None, place)
    if place is None:
        raise InputError(f"{path}: is in local solar time but gives no longitude; ask for UTC")
    return SiteHeader(timezone(timedelta(hours=round(place.longitude_deg / 15))), place)
