"""Tables of reports, in CSV or JSON, told apart by their columns."""

import re
from collections.abc import Collection
from pathlib import Path

from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_world.parsing.csv_tables import read_sheet
from satlock_world.parsing.json_tables import Table, TableSearch, parse_documents
from satlock_world.parsing.sheet import key_of
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.reports.isd import is_isd_table, isd_table
from satlock_world.weather.reports.lcd import is_lcd_table, lcd_table
from satlock_world.weather.reports.metar_exports import is_metar_table, metar_table, reply_table
from satlock_world.weather.reports.report_columns import time_keys
from satlock_world.weather.samples import Series

_JSON = re.compile(r'\s*+(\[\s*+)?\{\s*+"')
_JSON_KEY = re.compile(r'"(?:rawOb|raw_text|metar|G[AF]1|HourlySkyConditions)"\s*+:', re.IGNORECASE)


def report_csv(
    text: str, path: Path, settings: WeatherSettings, tally: Tally
) -> list[Series] | None:
    table = read_sheet(
        text, path, lambda keys: _is_header(keys, settings), tally=tally, repeats=True
    )
    return None if table is None else _samples(table, path, settings, tally)


def report_json(
    text: str, path: Path, settings: WeatherSettings, tally: Tally
) -> list[Series] | None:
    """Read a list of records, such as a reply of aviationweather.gov or of NOAA's service."""
    if not (_JSON.match(text) and _JSON_KEY.search(text)):
        return None

    def is_table(keys: Collection[str]) -> bool:
        return _is_reply(keys) or _is_header(keys, settings)

    search = TableSearch(path, is_table, handed_down=lambda _: None)
    tables = [table for _, table in search.tables(parse_documents(text, path))]
    if len(tables) > 1:
        raise InputError(f"{path}: holds {len(tables)} lists of reports; keep only one")
    if not tables:
        return None
    [table] = tables
    if _is_reply(table.headings):
        return metar_table(reply_table(table, path), path, settings, tally, placed=True)
    return _samples(table, path, settings, tally)


def _is_reply(keys: Collection[str]) -> bool:
    return "rawob" in keys or "properties_rawob" in keys


def _is_header(keys: Collection[str], settings: WeatherSettings) -> bool:
    if not (is_lcd_table(keys) or is_isd_table(keys) or is_metar_table(keys)):
        return False
    # A user who names a column of cover wants that one, unless it is one that only we decode.
    named = key_of(settings.columns.cover or "") if settings.columns else ""
    coded = is_lcd_table([named]) or is_isd_table([named]) or is_metar_table([named])
    return bool(time_keys(keys, settings)) and (coded or not named or named not in keys)


def _samples(
    table: Table, path: Path, settings: WeatherSettings, tally: Tally
) -> list[Series] | None:
    if is_lcd_table(table.headings):
        return lcd_table(table, path, settings, tally)
    if is_isd_table(table.headings):
        return isd_table(table, path, settings, tally)
    return metar_table(table, path, settings, tally)
