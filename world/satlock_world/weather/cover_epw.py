"""The total sky cover in an EnergyPlus weather file (EPW).

A typical year takes each month from a different year. Its rows keep those dates, so each month
is real weather, and the time between two months is a gap.
"""

import re
from datetime import timedelta, timezone
from pathlib import Path

import numpy as np

from satlock_core.errors import InputError, warn
from satlock_core.files.tally import Tally
from satlock_world.parsing.csv_tables import read_sheet
from satlock_world.parsing.json_tables import JsonTable
from satlock_world.parsing.quantities import number
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.cover_table import SiteHeader, table_samples
from satlock_world.weather.samples import Series
from satlock_world.weather.sites import place_of

_LOCATION = re.compile(r'^\W*LOCATION[" ]*([,;\t|])(.*)', re.IGNORECASE | re.MULTILINE)
_PERIODS = re.compile(r'^\W*DATA PERIODS[" ]*[,;\t|].*', re.IGNORECASE | re.MULTILINE)
_FIELDS = {0: "year", 1: "month", 2: "day", 3: "hour", 4: "minute", 22: "cover_tenths"}
_MOST_FIELDS = 40
_MONTH_HOURS = 28 * 24


def cover_epw(
    text: str, path: Path, settings: WeatherSettings, tally: Tally
) -> list[Series] | None:
    location, periods = _LOCATION.search(text, 0, 10_000), _PERIODS.search(text, 0, 100_000)
    if not location or not periods:
        return None
    separator = location[1]
    fields = [field.strip('" ') for field in location[2].rstrip(f'{separator}" ').split(separator)]
    north, east, offset, _ = ["", "", "", "", *fields][-4:]
    where, place = f"{path}, LOCATION", place_of(north, east)
    if not place or not -12 <= (offset_h := number(offset, where)) <= 14:
        raise InputError(f"{where}: must end with latitude, longitude, time zone and elevation")
    header = separator.join(_FIELDS.get(index, "") for index in range(_MOST_FIELDS))
    above = text.count("\n", 0, periods.end())
    sheet = read_sheet(header + text[periods.end() :], path, bool, tally=tally, lines_above=above)
    if not sheet or not sheet.places:
        raise InputError(f"{path}: is an EPW file without rows; download it again")
    columns = {key: sheet.column(key) for key in _FIELDS.values()}
    # Hours run from 1 to 24 and name their end. A minute from 1 to 59 lies before that end.
    for row, (hour, minute) in enumerate(zip(columns["hour"], columns["minute"], strict=True)):
        if minute in ("60", "60.0"):
            columns["minute"][row] = "0"
        elif minute.strip("0."):
            columns["hour"][row] = f"{number(hour, sheet.places[row]) - 1:g}"
    stated = {"": SiteHeader(timezone(timedelta(hours=offset_h)), place)}
    table = JsonTable(columns, path, sheet.places)
    [series] = table_samples(table, path, settings.changed(columns=None), stated)
    cover = series.cover
    if len(cover) >= _MONTH_HOURS and len(np.unique(cover[~np.isnan(cover)])) == 1:
        warn(f"{path}: its total sky cover never changes, so it is probably a placeholder")
    return [series]
