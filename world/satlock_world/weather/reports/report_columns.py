"""The columns that every table of reports shares: its times, stations and places."""

from collections.abc import Collection, Iterable, Sequence
from datetime import datetime

from satlock_world.parsing.dates import parse_moments
from satlock_world.parsing.json_tables import Table
from satlock_world.weather import headings
from satlock_world.weather.cloud_record import Place
from satlock_world.weather.reports.report_times import DayAndClock, days_lead
from satlock_world.weather.sites import place_of

_TIME_KEYS = ("valid", "datetime", "date_time", "observation_time", "time", "timestamp", "date")


def time_keys(keys: Collection[str]) -> list[str]:
    """Return the column of times, or those of the date and the time of day."""
    found = {key.removesuffix("_utc"): key for key in reversed([*keys])}
    if "date" in found and "time" in found:
        return [found["date"], found["time"]]
    return [key for key in keys if key.removesuffix("_utc") in _TIME_KEYS][:1]


def table_moments(table: Table, owns: Iterable[DayAndClock | None]) -> list[datetime]:
    """Return each row's time as it is written. Its report's own may settle day and month."""
    texts, *clocks = map(table.column, time_keys(table.headings))
    if clocks:
        texts = [" ".join(parts) for parts in zip(texts, *clocks, strict=True)]
    reports = ((text, own) for text, own in zip(texts, owns, strict=True) if own)
    return parse_moments(texts, table.places, days_lead(texts, reports))


def station_places(table: Table, stations: Sequence[str]) -> dict[str, Place | None]:
    """Return each station's place, from its last row."""
    norths, easts = (
        table.column(headings.first(key, table.headings))
        for key in (headings.LATITUDE, headings.LONGITUDE)
    )
    rows = {station: index for index, station in enumerate(stations)}
    return {station: place_of(norths[row], easts[row]) for station, row in rows.items()}
