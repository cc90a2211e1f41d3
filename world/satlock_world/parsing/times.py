"""Long columns of times, as arrays, and their conversion to UTC."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo

import numpy as np

from satlock_core.arrays import Floats, Ints
from satlock_core.errors import InputError, warn
from satlock_core.times import DAY_S
from satlock_world.parsing.dates import PACKED, WRITE_ISO, YEARS, parse_moments
from satlock_world.parsing.repeats import numbered

# Ten digits that start like a year may be a date and hour.
_UNIX = re.compile(r"(?:(?!19|20)\d{10}|\d{9}|[1-9]\d{12})(?:\.0{1,9})?", re.ASCII)
# These end where a time's clock starts. The hour 24 changes the day, so such a time is left whole.
_BEFORE_CLOCK = re.compile(r"[T ,](?=(?!24)\d\d?:)")
_BEFORE_PACKED_CLOCK = re.compile(r"^\d{8}(?!24)")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EARLIEST_S, _LATEST_S = (
    datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (YEARS.start, YEARS.stop)
)


@dataclass(frozen=True, eq=False)
class Times:
    written_s: Floats
    """What each clock read, in seconds since it read the start of 1970."""
    offset_s: Floats
    """How far each clock was ahead of UTC, or NaN where that is not stated."""

    @staticmethod
    def in_utc(time_s: Floats) -> "Times":
        return Times(time_s, np.zeros(len(time_s)))

    def __getitem__(self, rows: Ints | list[int]) -> "Times":
        return Times(self.written_s[rows], self.offset_s[rows])

    def dates(self) -> list[date]:
        return list((self.written_s // DAY_S).astype("datetime64[D]").tolist())

    def at_midnight(self) -> bool:
        return not (self.written_s % DAY_S).any()


def parse_times(
    texts: Sequence[str], places: Sequence[str], day_first: bool | None = None
) -> Times:
    """Parse a column as `parse_moments` does, but only the rows that bring a new day or clock."""
    if all(map(_UNIX.fullmatch, texts)):
        unix = np.fromiter(map(float, texts), float)
        return Times.in_utc(np.where(unix < 1e12, unix, unix / 1000))
    before_clock = _BEFORE_PACKED_CLOCK if all(map(PACKED.fullmatch, texts)) else _BEFORE_CLOCK
    cuts = [found.end() if found else None for found in map(before_clock.search, texts)]
    new_days, day = numbered(text[:cut] for text, cut in zip(texts, cuts, strict=True))
    new_clocks, clock = numbered(text[cut:] for text, cut in zip(texts, cuts, strict=True))
    rows = np.union1d(new_days, new_clocks)
    moments = parse_moments([texts[row] for row in rows], [places[row] for row in rows], day_first)
    days = np.array([moment.toordinal() for moment in moments]) - _EPOCH.toordinal()
    clocks_s = np.array([_since_midnight_s(moment) for moment in moments])
    offsets_s = np.array([_offset_s(moment) for moment in moments])
    _warn_of_swaps(days[rows.searchsorted(new_days)].astype("datetime64[D]"), new_days, places)
    day, clock = rows.searchsorted(new_days)[day], rows.searchsorted(new_clocks)[clock]
    return Times(days[day] * float(DAY_S) + clocks_s[clock], offsets_s[clock])


def _warn_of_swaps(days: np.ndarray, rows: list[int], places: Sequence[str]) -> None:
    """Warn if the days, which start at these rows, step by a day in places and a month in others.

    A spreadsheet in another locale swaps day and month wherever both are 12 or less.
    """
    into_month = (days - days.astype("datetime64[M]")).astype(int)
    steps = np.abs(np.diff(days).astype(int))
    monthly = (np.diff(into_month) == 0) & (into_month[1:] < 12) & (steps > 0) & (steps <= 31)
    if len(runs := np.flatnonzero(monthly[1:] & monthly[:-1])) and (steps == 1).any():
        warn(
            f"{places[rows[runs[0] + 1]]}: the dates step by a month here and by a day elsewhere, "
            "so a spreadsheet may have swapped some days and months; use the file as it was "
            "downloaded"
        )


def _since_midnight_s(moment: datetime) -> float:
    return 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6


def _offset_s(moment: datetime) -> float:
    return math.nan if (offset := moment.utcoffset()) is None else offset.total_seconds()


def to_utc(times: Times, zone: tzinfo | None, source: object, site: Ints | None = None) -> Floats:
    """Return the times in seconds of UTC, taking those that state no zone to be in `zone`.

    When clocks go back, a time that comes again at one `site` is the later one.
    """
    written_s, offset_s = times.written_s, times.offset_s.copy()
    if len(wrong := written_s[(written_s < _EARLIEST_S) | (written_s >= _LATEST_S)]):
        year = wrong[:1].clip(-1e15, 1e15).astype("datetime64[s]").astype("datetime64[Y]")[0]
        raise InputError(f"{source}: the year {int(str(year))} cannot be right; {WRITE_ISO}")
    if (local := np.isnan(offset_s)).any():
        if zone is None:
            raise InputError(
                f"{source}: its times state no time zone; end them with Z or an offset, or set "
                'timezone = "UTC" under [weather] (--timezone on the command line)'
            )
        site = np.zeros(len(local), np.int64) if site is None else site
        offset_s[local] = _zone_offsets_s(zone, written_s[local], site[local])
    return written_s - offset_s


def _zone_offsets_s(zone: tzinfo, written_s: Floats, site: Ints) -> Floats | float:
    """Return the zone's offset at each time. Only on a day when it changes is each looked up."""
    if (fixed := zone.utcoffset(None)) is not None:
        return fixed.total_seconds()
    epoch = _EPOCH.replace(tzinfo=zone)

    def at(time_s: float, again: bool) -> float:
        return _offset_s((epoch + timedelta(0, time_s)).replace(fold=again))

    starts_s, day = np.unique(written_s // DAY_S * DAY_S, return_inverse=True)
    early_s, late_s = np.array([(at(s, False), at(s + DAY_S, True)) for s in starts_s.tolist()]).T
    offsets_s: Floats = early_s[day]
    seen = set()
    for row in np.flatnonzero((early_s != late_s)[day]).tolist():
        reading = site[row], written_s[row]
        offsets_s[row] = at(written_s[row], reading in seen)
        seen.add(reading)
    return offsets_s
