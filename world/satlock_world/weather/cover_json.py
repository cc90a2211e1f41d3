"""Cloud cover in JSON: Open-Meteo's replies, and tables under any key, such as met.no's."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_world.parsing.json_tables import TableSearch, parse_documents, too_much
from satlock_world.scenario.schema import CloudColumns, WeatherSettings
from satlock_world.weather import headings
from satlock_world.weather.cover_table import find_columns, finest, table_samples
from satlock_world.weather.open_meteo import is_reply, reply_samples
from satlock_world.weather.samples import Series

_START = re.compile(r'\s*(\{|\[\s*([]\[{"]|-?[\d.]+\s*[],]))')
# Tables under these keys are one site's, at different steps. Other keys tell sites apart.
_STEP = re.compile(
    r"(?i)current(ly|_?conditions|_?weather)?|now|minutely(_15)?|\w*hour(s|ly)?|days?|daily|"
    r"data(_(\d+h|day))?"
)
_COORDINATE = re.compile(
    r"((?:location|city|site|station|position|coord(?:inate)?s?|meta(?:data)?)_){0,2}"
    r"(?:(lat(itude)?)|lon|lng|longitude)"
)


def cover_json(
    text: str, path: Path, settings: WeatherSettings, tally: Tally
) -> list[Series] | None:
    if not _START.match(text):
        return None
    lists = [one if isinstance(one, list) else [one] for one in parse_documents(text, path)]
    if sum(map(len, lists)) > limits.JSON_CONTAINERS:
        raise too_much(path)
    records = [record for one in lists for record in one]
    if records and all(isinstance(record, dict) and is_reply(record) for record in records):
        samples = reply_samples(records, path, settings, tally)
    else:
        samples = _table_samples(records, path, settings, tally)
    if not samples:
        raise InputError(
            f"{path}: has no matching lists of times and cloud cover; ask Open-Meteo for "
            "hourly=cloud_cover, or name the fields with columns under [weather] "
            "(--time-column and --cover-column on the command line)"
        )
    return samples


def _table_samples(
    records: list[Any], path: Path, settings: WeatherSettings, tally: Tally
) -> list[Series]:
    for record in records:
        features = record.get("features") if isinstance(record, dict) else None
        for feature in features if isinstance(features, list) else [record]:
            _name_coordinates(feature)
    named = settings.columns or CloudColumns()
    search = TableSearch(path, lambda keys: find_columns(keys, named), _handed_down)
    by_site = defaultdict(list)
    found = list(search.tables([records]))
    records.clear()  # which makes room for the samples
    for keys, table in found:
        site = ".".join(key for key in keys if not _STEP.fullmatch(key))
        by_site[site].append(table_samples(table, path, settings, {}))
    if len(by_site) == 1:
        return finest(by_site.popitem()[1], tally)
    return [
        part._replace(station=f"{site or 'top'} {part.station}".strip())
        for site, tables in by_site.items()
        for part in finest(tables, tally)
    ]


def _name_coordinates(feature: object) -> None:
    """Give a GeoJSON point, or a reply of Bright Sky, the usual fields for its place."""
    match feature:
        case {"geometry": {"coordinates": [east, north, *_]}} if isinstance(feature, dict):
            feature.update(latitude=north, longitude=east)
        case {"sources": [{"lat": north, "lon": east}, *_]} if isinstance(feature, dict):
            feature.update(latitude=north, longitude=east)


def _handed_down(key: str) -> str | None:
    if coordinate := _COORDINATE.fullmatch(key):
        return "latitude" if coordinate[2] else "longitude"
    return key if key in (*headings.SITES, "id") else None
