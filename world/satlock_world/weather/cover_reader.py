"""Cloud cover as numbers: Open-Meteo's JSON and CSV, and a plain CSV of time and cover."""

import json
import re
from collections.abc import Iterable, Sequence
from datetime import timedelta, timezone, tzinfo
from pathlib import Path
from typing import Any

from satlock_core.errors import InputError
from satlock_world.parsing.csv_tables import Sheet, key_of, number, read_sheet
from satlock_world.parsing.dates import parse_moments, parse_zone, to_utc
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.cloud_record import Sample

_TIME = re.compile(
    r"(time|timestamp|date_?time|valid|date|utc)(_(utc|gmt|local|iso8601|unixtime))?"
)
_COVER = re.compile(
    r"(total_)?(cloud_?cover(age)?|clouds?|cover|cloudiness)(_(percent|pct|fraction|oktas?|tenths))?"
)
_FULL_COVER = {"%": 100, "percent": 100, "pct": 100, "fraction": 1, "okta": 8, "tenths": 10}
_MISSING = {"", "m", "na", "n/a", "#n/a", "nan", "null", "none", "-"}


def open_meteo_json(text: str, path: Path, settings: WeatherSettings) -> list[Sample] | None:
    if text.lstrip()[0] not in "[{":
        return None
    try:
        reply = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({error}); download it again") from None
    places = reply if isinstance(reply, list) else [reply]
    try:
        return [
            s
            for index, one in enumerate(places)
            for s in _one_reply(one, str(index), path, settings)
        ]
    except (AttributeError, KeyError, TypeError, ValueError, StopIteration, OverflowError):
        raise InputError(
            f"{path}: has no matching lists of times and cloud cover; "
            "ask Open-Meteo for hourly=cloud_cover"
        ) from None


def _one_reply(reply: Any, station: str, path: Path, settings: WeatherSettings) -> list[Sample]:
    reply = {key.lower(): value for key, value in reply.items()}
    tables = (
        {k.lower(): v for k, v in reply.get(name, {}).items()} for name in ("minutely_15", "hourly")
    )
    table = next(table for table in tables if _first(_COVER, table))
    places = [f"{path}, sample {count}" for count in range(1, len(table["time"]) + 1)]
    moments = parse_moments([str(time) for time in table["time"]], places)
    times = to_utc(moments, _zone(reply.get("utc_offset_seconds"), path, settings), path)
    covers = _covers([str(cover) for cover in table[_first(_COVER, table)]], places, 100, path)
    return [Sample(station, time, cover) for time, cover in zip(times, covers, strict=True)]


def cover_sheet(text: str, path: Path, settings: WeatherSettings) -> list[Sample] | None:
    sheet = read_sheet(text, path, lambda keys: _first(_TIME, keys) and _first(_COVER, keys))
    if sheet is None:
        return None
    rows, cover_key = sheet.rows, _first(_COVER, sheet.headings)
    time_keys = (
        ["date", "time"]
        if {"date", "time"} <= sheet.headings.keys()
        else [_first(_TIME, sheet.headings)]
    )
    if "date" in sheet.headings and "time_utc" in sheet.headings:
        time_keys = ["date", "time_utc"]
    # Open-Meteo puts daily values in a second table below.
    ends = (i for i, row in enumerate(rows) if row.cells.get(time_keys[0]) == "time")
    rows = rows[: next(ends, len(rows))]
    places = [row.place for row in rows]
    moments = parse_moments(
        [" ".join(row.cells.get(key, "") for key in time_keys) for row in rows], places
    )
    offset_s = 0 if time_keys[-1].endswith(("utc", "gmt")) else _stated_offset_s(sheet, path)
    times = to_utc(moments, _zone(offset_s, path, settings), path)
    heading = sheet.headings[cover_key].lower()
    full = next((full for unit, full in _FULL_COVER.items() if unit in heading), None)
    covers = _covers([row.cells.get(cover_key, "") for row in rows], places, full, path)
    stations = (row.cells.get("station") or row.cells.get("location_id", "") for row in rows)
    return list(map(Sample, stations, times, covers))


def _first(pattern: re.Pattern[str], keys: Iterable[str]) -> str:
    return next((key for key in keys if pattern.fullmatch(key)), "")


def _stated_offset_s(sheet: Sheet, path: Path) -> float | None:
    """From the table of places above Open-Meteo's hourly one."""
    for index, cells in enumerate(sheet.preamble):
        keys = [key_of(cell) for cell in cells]
        if "utc_offset_seconds" in keys:
            column = keys.index("utc_offset_seconds")
            offsets = {row[column] for row in sheet.preamble[index + 1 :] if any(row[column:])}
            if len(offsets) != 1:
                raise InputError(
                    f"{path}: needs exactly one utc_offset_seconds; ask for timezone=GMT"
                )
            return number(offsets.pop(), f"{path}, utc_offset_seconds", large=True)
    return None


def _zone(offset_s: float | None, path: Path, settings: WeatherSettings) -> tzinfo | None:
    """Open-Meteo keeps one offset all year, whatever its zone's name says about summer time."""
    if offset_s is None:
        return parse_zone(settings.timezone, "weather.timezone") if settings.timezone else None
    if not abs(float(offset_s)) < 86_400:
        raise InputError(f"{path}: utc_offset_seconds cannot be {offset_s}")
    return timezone(timedelta(seconds=float(offset_s)))


def _covers(
    texts: Sequence[str], places: Sequence[str], full: int | None, path: Path
) -> list[float | None]:
    """As fractions. `full` is what an overcast sky reads, where the heading says so."""
    values = [
        None if text.lower() in _MISSING else number(text.removesuffix("%"), place)
        for text, place in zip(texts, places, strict=True)
    ]
    known = [value for value in values if value is not None]
    largest = max(known, default=0)
    if full is None and (largest > 10 or any(text.endswith("%") for text in texts)):
        full = 100
    if full is None and largest <= 1 and (largest == 0 or any(0 < value < 1 for value in known)):
        full = 1
    if full is None:
        raise InputError(
            f"{path}: the unit of cover is ambiguous, as its largest value is {largest:g}; "
            "name the column cover_percent, cover_fraction, cover_oktas or cover_tenths"
        )
    covers: list[float | None] = []
    for text, value, place in zip(texts, values, places, strict=True):
        scale = 100 if text.endswith("%") else full
        if value is not None and not 0 <= value <= scale + (scale == 8):  # 9 oktas is fog
            raise InputError(f"{place}: cover {value:g} is not between 0 and {scale}")
        covers.append(None if value is None else min(1.0, value / scale))
    return covers
