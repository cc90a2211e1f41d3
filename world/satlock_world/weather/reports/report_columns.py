"""The columns that every table of reports shares: its times, stations and places."""

from collections.abc import Collection, Iterable, Sequence
from datetime import tzinfo
from pathlib import Path

from satlock_world.parsing.dates import zone_in
from satlock_world.parsing.json_tables import Table
from satlock_world.parsing.repeats import numbered
from satlock_world.parsing.sheet import key_of
from satlock_world.parsing.times import Times, parse_times
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather import headings, time_columns
from satlock_world.weather.cloud_record import Place
from satlock_world.weather.reports.report_times import DayAndClock, days_lead
from satlock_world.weather.sites import place_of, warn_of_moves
from satlock_world.weather.time_columns import chosen_zone

_TIME_KEYS = ("valid", "datetime", "date_time", "observation_time", "time", "timestamp", "date")


def time_keys(keys: Collection[str], settings: WeatherSettings) -> list[str]:
    """Return the columns of time: those that the user named, or else the usual ones."""
    named = [key_of(name) for name in settings.columns.time] if settings.columns else []
    if named and all(key in keys for key in named):
        return named
    found = {key.removesuffix("_utc"): key for key in reversed([*keys])}
    if "date" in found and "time" in found:
        return [found["date"], found["time"]]
    whole = [key for key in keys if key.removesuffix("_utc") in _TIME_KEYS]
    in_parts = time_columns.time_keys(keys)
    return in_parts if not whole or whole[0] in in_parts[:-1] else whole[:1]


def table_times(
    table: Table, settings: WeatherSettings, owns: Iterable[DayAndClock | None]
) -> Times:
    """Return each row's time as it is written. Its report's own may settle day and month."""
    keys = time_keys(table.headings, settings)
    texts = table.column(keys[0])
    reports = ((text, own) for text, own in zip(texts, owns, strict=True) if own)
    day_first = days_lead(texts, reports)
    if len(keys) > 1 and texts and day_first is None:
        return time_columns.row_times(table, keys)[0]
    if len(keys) > 1:
        texts = [f"{day} {clock}" for day, clock in zip(texts, table.column(keys[1]), strict=True)]
    return parse_times(texts, table.places, day_first)


def table_zone(table: Table, settings: WeatherSettings) -> tzinfo | None:
    """Return the zone that the heading of the times states, or else the user's."""
    key = time_keys(table.headings, settings)[-1]
    if zone := zone_in(table.headings[key]):
        return zone
    return chosen_zone(settings)


def row_stations(table: Table) -> list[str]:
    return table.column(next((key for key in headings.SITES if key in table.headings), ""))


def station_places(table: Table, stations: Sequence[str], path: Path) -> dict[str, Place | None]:
    """Return each station's place, from its last row."""
    norths, easts = (
        table.column(headings.first(key, table.headings))
        for key in (headings.LATITUDE, headings.LONGITUDE)
    )
    rows = {station: index for index, station in enumerate(stations)}
    places = {station: place_of(norths[row], easts[row]) for station, row in rows.items()}
    firsts = numbered(stations)[0]
    warn_of_moves(((place_of(norths[r], easts[r]), places[stations[r]]) for r in firsts), path)
    return places
