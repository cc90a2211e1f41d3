"""The time of each row in a table, from one column or several."""

import re
from collections.abc import Collection, Sequence
from datetime import date, timedelta, tzinfo
from itertools import chain
from pathlib import Path

import numpy as np

from satlock_core.arrays import Ints
from satlock_core.errors import InputError, warn
from satlock_world.parsing.dates import (
    FROM_A_SPREADSHEET,
    YEARS,
    in_both_seasons,
    parse_zone,
    zone_in,
)
from satlock_world.parsing.json_tables import Table
from satlock_world.parsing.repeats import numbered
from satlock_world.parsing.sheet import Sheet, key_of
from satlock_world.parsing.times import Times, parse_times
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather import headings
from satlock_world.weather.headings import first

_ZONE_IN_TITLE = re.compile(r"(?i)\btimes (?:are |given |in )+((?:UTC|GMT).{0,9})")
_ZONE_ABBREVIATION = re.compile(r"[(\[](?!LST)([A-Z]{2,3}T)[)\]]")


def time_keys(keys: Collection[str]) -> list[str]:
    """Return the columns that may hold part of the time, from the year down."""
    clock = next(filter(None, (first(pattern, keys) for pattern in headings.TIMES)), "")
    year, month, day, ordinal, hour, minute = (
        first(pattern, keys)
        for pattern in (
            *(headings.YEAR, headings.MONTH, headings.DAY),
            *(headings.DAY_OF_YEAR, headings.HOUR, headings.MINUTE),
        )
    )
    days = [first(headings.DATE, keys)]
    if not days[0] and year and (ordinal or (month and day)):
        days = [year, month, day] if month and day else [year, ordinal]
    if not (days[0] or clock):
        return [year, month] if year and month and not hour else []
    return [key for key in (*days, clock, hour, hour and minute) if key]


def row_times(table: Table, keys: Sequence[str]) -> tuple[Times, list[str]]:
    """Return each row's time, and which of the columns it took."""
    places = table.places
    columns = [table.column(key) for key in keys]
    # A column of whole dates makes those before it needless.
    dated = [
        i
        for i, cells in enumerate(columns)
        if re.match(r"\d{8}|.*\d[-/.]\w+[-/.]\d", cells[0][:100])
    ]
    start = dated[-1] if dated else 0
    end = start + 1
    dates = columns[start]
    in_parts = not dated and len(keys) > 1 and re.fullmatch(r"\d{4}(\.0)?", dates[0])
    if re.fullmatch(r"\d{4}-\d\d", dates[0]) or (
        in_parts and len(keys) == 2 and first(headings.MONTH, keys)
    ):
        raise InputError(
            f"{places[0]}: names a month but no day; monthly means give no blocked share, "
            "so download hourly values"
        )
    layout = re.search("dd_mm|mm_dd", key_of(table.headings[keys[start]]))
    day_first = layout[0] == "dd_mm" if layout else None
    if in_parts:
        end = 2 if headings.DAY_OF_YEAR.fullmatch(keys[1]) else 3
        rows, which = numbered(zip(*columns[:end], strict=True))
        dates = [_date([column[row] for column in columns[:end]], places[row]) for row in rows]
        days = parse_times(dates, [places[row] for row in rows])[which]
    else:
        days = parse_times(dates, places, day_first)
    clocks = columns[end : end + 2]
    if not clocks or not days.at_midnight():
        return days, list(keys[start:end])
    if ":" in "".join(clocks[0]):
        return _with_clocks(days, clocks[0], places), list(keys[start : end + 1])
    packed = len(clocks) == 1 and any(len(cell) > 2 and cell.isdecimal() for cell in {*clocks[0]})
    rows, which = numbered(zip(*clocks, strict=True))
    since_s = [_since_midnight_s([cells[r] for cells in clocks], packed, places[r]) for r in rows]
    return Times(days.written_s + np.array(since_s)[which], days.offset_s), list(keys[start:])


def chosen_zone(settings: WeatherSettings) -> tzinfo | None:
    """Return the zone that the user has set for times that state none."""
    return parse_zone(settings.timezone, "weather.timezone") if settings.timezone else None


def title_of(table: Table) -> str:
    """Return the words above a table's header, as one line."""
    return " ".join(chain.from_iterable(table.preamble)) if isinstance(table, Sheet) else ""


def title_zone(table: Table) -> tzinfo | None:
    """Return the zone that a line above the header states, as "All times are UTC" does."""
    found = _ZONE_IN_TITLE.search(title_of(table))
    return zone_in(found[1]) if found else None


def column_zones(
    table: Table, usual: tzinfo | None, path: Path
) -> tuple[list[tzinfo | None], Ints] | None:
    """Return the zones in a column of them, and which each row has, if every row has one."""
    if not (key := first(headings.ZONE, table.headings)):
        return None
    rows, which = numbered(cells := table.column(key))
    try:
        zones = [parse_zone(cells[row] or "?", "") for row in rows]
    except InputError:
        return None
    # The column may only say where the site is, beside times in UTC.
    if usual and any(_offsets(zone) != _offsets(usual) for zone in zones):
        warn(
            f"{path}: its times are read in the zone of its column {table.headings[key]!r}, and "
            f"not in {usual}; remove that column if they are not in its zone"
        )
    return [*zones], which


def warn_of_abbreviation(heading: str, usual: tzinfo, path: Path) -> None:
    """Warn if a heading like `Time (JST)` names another zone. A bare offset cannot be checked."""
    names = {str(one.tzname()) for one in in_both_seasons(usual)}
    found = _ZONE_ABBREVIATION.search(heading)
    if found and found[1] not in names and all(map(str.isalpha, names)):
        warn(
            f"{path}: its heading says {found[1]}, but its times are read in {usual}; put the "
            "offset in the heading, like time (UTC+9)"
        )


def _offsets(zone: tzinfo) -> list[timedelta | None]:
    return [one.utcoffset() for one in in_both_seasons(zone)]


def _with_clocks(days: Times, clocks: list[str], places: Sequence[str]) -> Times:
    """Return the days at clocks like 06:30. Either may state the zone, but not both."""
    zoned = ~np.isnan(days.offset_s)
    rows, which = numbered(clocks)
    texts = [
        f"{day} {clocks[row] or '?'}{'Z' if zoned[row] else ''}"
        for row, day in zip(rows, days[rows].dates(), strict=True)
    ]
    first = parse_times(texts, [places[row] for row in rows])
    since_s = first.written_s - days.written_s[rows]
    offset_s = np.where(zoned, days.offset_s, first.offset_s[which])
    return Times(days.written_s + since_s[which], offset_s)


def _whole(text: str, place: str) -> int:
    if not (match := re.fullmatch(r"(\d{1,4})([.,]0+)?", text)):
        if re.fullmatch(r"0[.,]\d+", text):
            raise InputError(f"{place}: {text!r:.40} {FROM_A_SPREADSHEET}")
        raise InputError(f"{place}: {text!r:.40} is not a year, month, day, hour or minute")
    return int(match[1])


def _date(parts: Sequence[str], place: str) -> str:
    year, *rest = (_whole(part, place) for part in parts)
    if len(rest) == 2:
        return f"{year:04}-{rest[0]}-{rest[1]}"
    if not (year in YEARS and 1 <= rest[0] <= 366):
        raise InputError(f"{place}: there is no day {rest[0]} of the year {year}")
    return f"{date(year, 1, 1) + timedelta(rest[0] - 1):%Y-%m-%d}"


def _since_midnight_s(parts: Sequence[str], packed: bool, place: str) -> int:
    """Return the time of day from an hour, an hour and a minute, or both `packed` as in 0630."""
    hour, minute, *_ = (*(_whole(part, place) for part in parts), 0)
    if packed:
        hour, minute = divmod(hour, 100)
    if minute > 59 or hour * 60 + minute > 1440:
        raise InputError(f"{place}: {' '.join(parts)!r} is not a time of day")
    return 3600 * hour + 60 * minute
