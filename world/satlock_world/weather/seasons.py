"""The chance of cloud on a date and at an hour, from a record of other days.

The chance starts from the record's overall blocked share. To that it adds how the days near the
same time of year depart from it, and then how that hour departs from the rest of the day. Much of
either is only that year's weather, so each is trusted more as it better predicts the record's own
days. A short record keeps its overall share.
"""

from dataclasses import dataclass, replace

import numpy as np

from satlock_core.arrays import Floats, Ints
from satlock_core.times import DAY_S
from satlock_world.weather.cloud_record import CloudRecord

_YEAR_DAYS = 365.2422
_BINS = 365
# The standard deviations of the bell curves that weigh a record's samples.
_SHARP_DAYS, _CAUTIOUS_DAYS, _CYCLE_DAYS, _CYCLE_HOURS = 10, 20, 40, 1.5
_STRONG_SEASON = 0.3  # the share of the days' variance that it predicts, as a monsoon does
_SAME_WEATHER_DAYS = 3  # a date in the record is not predicted from days this near it
_PRIOR_HOURS = 6.0  # of no departure, which is all that counts far from any sample
_FEWEST_DAYS = 10
_SAME_TIME_OF_DAY_H = 3
_SHORTEST_SEASON_DAYS = 60


@dataclass(frozen=True, eq=False)
class _Pattern:
    """A departure from a share, averaged over the days near a time of year."""

    days: Ints
    """[days] The record's dates, as days since 1970, in rising order."""
    sums: Floats
    """[days, 2, columns] The departure times its weight in hours, and that weight."""
    width_days: float
    trust: float = 1.0

    def on(self, days: Ints) -> Floats:
        """Return the departure [days, columns] on each date."""
        folded = np.zeros((_BINS, *self.sums.shape[1:]))
        np.add.at(folded, _time_of_year(self.days), self.sums)
        weights = _bell(np.arange(_BINS), _BINS, self.width_days)
        totals = np.tensordot(weights, folded, 1)[_time_of_year(days)]
        held = np.isin(days, self.days)
        for shift in range(-_SAME_WEATHER_DAYS, _SAME_WEATHER_DAYS + 1):
            index = np.searchsorted(self.days, days + shift).clip(max=len(self.days) - 1)
            near = held * weights[_time_of_year(days), _time_of_year(days + shift)]
            totals -= (near * (self.days[index] == days + shift))[:, None, None] * self.sums[index]
        return np.asarray(self.trust * totals[:, 0] / (totals[:, 1] + _PRIOR_HOURS))


class Seasons:
    """A record's blocked share, by time of year and time of day."""

    def __init__(self, record: CloudRecord, blocked_cover: float) -> None:
        self._share = record.cloudy_share(blocked_cover)
        day, hour = _day_and_hour(record.time_s)
        self._days, row = np.unique(day, return_inverse=True)
        cell, spans_h = (row, hour), record.spans_s / 3600
        hours, departure = np.zeros((2, len(self._days), 24))
        np.add.at(hours, cell, spans_h)
        np.add.at(departure, cell, spans_h * ((record.cover >= blocked_cover) - self._share))
        sums = np.stack([departure, hours], axis=1)
        self._patterns: list[_Pattern] = []
        if len(self._days) < _FEWEST_DAYS:
            return
        daily = sums.sum(axis=2, keepdims=True)
        if np.ptp(self._days) >= _SHORTEST_SEASON_DAYS:
            self._patterns += _season(self._days, daily)
        if not record.means:
            sums[:, 0] -= hours * daily[:, 0] / daily[:, 1]
            self._patterns.append(_daily_cycle(self._days, sums))

    @property
    def varies(self) -> bool:
        return any(pattern.trust for pattern in self._patterns)

    def chance_at(self, time_s: Floats) -> Floats:
        """Return the chance of cloud at each time."""
        day, hour = _day_and_hour(time_s)
        days, row = np.unique(day, return_inverse=True)
        chance = np.full((len(days), 24), self._share)
        for pattern in self._patterns:
            chance += pattern.on(days)
        return np.asarray(chance.clip(0, 1)[row, hour])


def why_untypical(record: CloudRecord, time_s: Floats) -> str | None:
    """Return why a record says little about the season or the hours of these times, if it does."""
    (day, hour), (known_day, known_hour) = _day_and_hour(time_s), _day_and_hour(record.time_s)
    days, known_days = np.unique(day), np.unique(known_day)
    apart_days = _furthest(_time_of_year(days), _time_of_year(known_days), _BINS)
    if apart_days > max(_CAUTIOUS_DAYS, record.step_s / DAY_S):
        return f"the window reaches {apart_days} days from any time of year that it holds"
    apart_h = _furthest(hour, known_hour, 24)
    if apart_h > _SAME_TIME_OF_DAY_H and not record.means:
        return f"the window reaches {apart_h} hours from any time of day that it holds"
    if len(known_days) < _FEWEST_DAYS and not np.isin(days, known_days).any():
        return f"it has fewer than {_FEWEST_DAYS} days, which are weather and not climate"
    return None


def covered_share(record: CloudRecord) -> float:
    """Return the share of a record's span that has samples. A longer one is folded into a year."""
    span_s = np.ptp(record.time_s) + record.step_s
    if span_s <= _YEAR_DAYS * DAY_S or record.means:
        return float(min(1.0, record.spans_s.sum() / span_s)) if span_s else 1.0
    day, hour = _day_and_hour(record.time_s)
    held_s = np.bincount(_time_of_year(day) * 24 + hour, record.spans_s, _BINS * 24)
    return float(min(1.0, held_s.clip(max=max(3600, record.step_s)).sum() / (_BINS * DAY_S)))


def _season(days: Ints, daily: Floats) -> list[_Pattern]:
    """Return a cautious pattern and a sharp one, which takes over as far as it predicts the days.

    One year cannot measure a weak season well enough to say how far to trust it, and trials on
    European records did best with a half.
    """
    sharp = _Pattern(days, daily, _SHARP_DAYS)
    departure, hours = daily[:, 0] / daily[:, 1], daily[:, 1]
    error, spread = ((hours * one**2).sum() for one in (departure - sharp.on(days), departure))
    strength = float(np.clip((spread - error) / max(spread, 1e-9) / _STRONG_SEASON, 0, 1))
    return [
        replace(sharp, trust=strength),
        _Pattern(days, daily, _CAUTIOUS_DAYS, (1 - strength) / 2),
    ]


def _daily_cycle(days: Ints, hourly: Floats) -> _Pattern:
    """Return the hours' pattern, with the trust that gives the record the least squared error."""
    cycle = _Pattern(days, hourly @ _bell(np.arange(24), 24, _CYCLE_HOURS), _CYCLE_DAYS)
    guess = cycle.on(days)
    agreement, size = (guess * hourly[:, 0]).sum(), (guess**2 * hourly[:, 1]).sum()
    return replace(cycle, trust=min(1.0, agreement / size) if agreement > 1e-9 else 0.0)


def _day_and_hour(time_s: Floats) -> tuple[Ints, Ints]:
    """Return each time's date, as days since 1970, and its hour in UTC."""
    return np.divmod(time_s.astype(np.int64) // 3600, 24)


def _time_of_year(days: Ints) -> Ints:
    return np.asarray(days % _YEAR_DAYS * (_BINS / _YEAR_DAYS)).astype(np.int64)


def _apart(these: Ints, those: Ints, period: int) -> Ints:
    """Return the distance [these, those] round a circle."""
    return np.asarray(np.abs((these[:, None] - those + period // 2) % period - period // 2))


def _furthest(wanted: Ints, known: Ints, period: int) -> int:
    """Return how far round a circle any wanted point lies from all the known ones."""
    return int(_apart(np.unique(wanted), np.unique(known), period).min(axis=1).max())


def _bell(points: Ints, period: int, width: float) -> Floats:
    return np.asarray(np.exp(-0.5 * (_apart(points, points, period) / width) ** 2))
