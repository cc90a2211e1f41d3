"""When a report was made. It gives only its day and time, so the month must come from elsewhere."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

from satlock_core.errors import InputError, warn
from satlock_core.times import DAY_S
from satlock_world.parsing.dates import YEARS, parse_moments
from satlock_world.weather.sampling import HOUR_S

DayAndClock = tuple[str, str]
"""A report's own time in UTC, such as ("11", "0650")."""

_YEAR_LAST = re.compile(r"(\d\d?)[/-](\d\d?)[/-]\d{4}", re.ASCII)
_ZONE_REACH_S = 27 * HOUR_S  # from noon in UTC to the ends of that date, in any zone
_FAR_DAYS = 3
_LONG_GAP_DAYS = 7
_NEARBY = [timedelta(days) for days in sorted(range(-16, 17), key=abs)]
_EPOCH_DAY = date(1970, 1, 1).toordinal()


def report_time_s(own: DayAndClock, near: date, where: Callable[[int], str], index: int) -> float:
    """Return a report's time in seconds, in whichever month puts it nearest to `near`."""
    if (midnight_s := _nearest_day_s(own[0], near)) is None:
        raise InputError(
            f"{where(index)}: there is no day {int(own[0])} near {near}; check the month"
        )
    return midnight_s + _since_midnight_s(own[1])


@lru_cache(maxsize=4096)
def _nearest_day_s(day: str, near: date) -> float | None:
    if near.year not in YEARS:
        return None
    midnight = datetime(near.year, near.month, near.day, tzinfo=UTC)
    nearby = (midnight + step for step in _NEARBY)
    return next((one.timestamp() for one in nearby if one.day == int(day)), None)


@lru_cache(maxsize=4096)
def _since_midnight_s(clock: str) -> int:
    return 3600 * int(clock[:2]) + 60 * int(clock[2:])


def days_lead(texts: Iterable[str], reports: Iterable[tuple[str, DayAndClock]]) -> bool | None:
    """Return whether dates like 03/04/2025 have the day first, if only reports can settle that.

    `reports` pairs some of the texts with the time of the report that each is beside.
    """
    for text in texts:
        if not (found := _YEAR_LAST.match(text)) or max(int(found[1]), int(found[2])) > 12:
            return None
    fits = {True: 0, False: 0}
    for text, (day, clock) in reports:
        for day_first in fits:
            if start_s := _from_noon_s(text[:10].partition(" ")[0], day_first, day):
                fits[day_first] += abs(start_s + _since_midnight_s(clock)) <= _ZONE_REACH_S
    return None if fits[True] == fits[False] else fits[True] > fits[False]


@lru_cache(maxsize=4096)
def _from_noon_s(text: str, day_first: bool, day: str) -> float | None:
    """Return the time from noon of a date to the start of the nearest day of that number."""
    with suppress(InputError):
        [moment] = parse_moments([text], [""], day_first)
        if (midnight_s := _nearest_day_s(day, moment.date())) is not None:
            return midnight_s - moment.replace(hour=12, tzinfo=UTC).timestamp()
    return None


def warn_if_far(dated: Iterable[tuple[float, date]], path: Path) -> None:
    """Warn if the dates in a file are often not those of the reports beside them."""
    far = [
        abs(_EPOCH_DAY + time_s // DAY_S - near.toordinal()) > _FAR_DAYS for time_s, near in dated
    ]
    if sum(far) > len(far) / 10:
        warn(
            f"{path}: {sum(far):,} of its {len(far):,} dates are more than {_FAR_DAYS} days from "
            "their report's own day, so those reports may be in the wrong month; check the dates"
        )


def undated_nears(
    airports: Sequence[str], days: Sequence[int], month: str | None, path: Path
) -> list[date]:
    """Return a date near each of the reports in a log without dates, from its first month."""
    match = re.fullmatch(r"((?:19|2[01])\d\d)-(0?[1-9]|1[0-2])", month or "")
    if not match:
        raise InputError(
            f'{path}: raw METAR gives no month or year; set metar_month = "2026-06" under '
            "[weather] (--month on the command line) to that of its earliest report"
        )
    start = date(int(match[1]), int(match[2]), 1)
    months = _months_on(airports, days, path)
    if not any(months):
        return [start + _to_middle(days)] * len(days)
    nears = {}
    for later, day in set(zip(months, days, strict=True)):
        years, index = divmod(start.month - 1 + later, 12)
        if start.year + years not in YEARS:
            raise InputError(f"{path}: its days start again {later:,} times; sort its reports")
        nears[later, day] = date(start.year + years, index + 1, min(day, 28) or 1)
    return [nears[pair] for pair in zip(months, days, strict=True)]


def _months_on(airports: Sequence[str], days: Sequence[int], path: Path) -> list[int]:
    """Return the months since each airport's earliest report, from where its days start again.

    Reports may run either way in time. All are 0 where one month's days hold every airport.
    """
    orders = defaultdict(list)
    for index, airport in enumerate(airports):
        orders[airport].append(index)
    months, long, gapped = [0] * len(days), False, ""
    for airport, order in orders.items():
        steps = [days[b] - days[a] for a, b in pairwise(order)]
        if sum(1 if step % 31 < 16 else -1 for step in steps if step) < 0:
            order, steps = order[::-1], [-step for step in steps[::-1]]
        for (before, after), step in zip(pairwise(order), steps, strict=True):
            months[after] = months[before] + (step < -15) - (step > 26)
        if 31 * months[order[-1]] + sum(steps) >= 31:
            long = True
            if any(-15 <= step < -1 for step in steps):
                raise InputError(
                    f"{path}: the reports of {airport} are out of order, so their months are "
                    "unclear; sort them, or start each line with its date"
                )
            if any(_LONG_GAP_DAYS < step % 31 <= 26 for step in steps):
                gapped = airport
    if gapped:
        warn(
            f"{path}: the reports of {gapped} skip more than {_LONG_GAP_DAYS} days or are out of "
            "order, so they may be in the wrong months; sort them, or start each line with its date"
        )
    return months if long else [0] * len(days)


def _to_middle(days: Iterable[int]) -> timedelta:
    """Return the time from a month's start to amid these days, which follow their longest gap."""
    present = sorted(set(days))
    gaps = [(present[0] + 31 - present[-1], present[0])]
    gaps += [(later - earlier, later) for earlier, later in pairwise(present)]
    longest, first = max(gaps, key=lambda gap: gap[0])
    return timedelta(first - 1 + (31 - longest) // 2)
