"""Cloud cover over time at one place."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from satlock_core.arrays import Floats, Ints
from satlock_core.errors import InputError, warn
from satlock_core.files.tally import Tally
from satlock_core.times import DAY_S, iso
from satlock_world.weather.sampling import HOUR_S, LONGEST_STEP_S, Steps, steps_of

PERSISTENCE_STEP_S = 120
_LONG_GAP_S = 3 * HOUR_S
_TOLERATED_LOSS = 0.05

Means = Literal["daily", "monthly"]


class Place(NamedTuple):
    latitude_deg: float
    longitude_deg: float


class Sample(NamedTuple):
    station: str
    time: datetime
    cover: float | None
    """The cover from 0 to 1, or None where the sky was not observed."""
    place: Place | None = None
    chance: float | None = None
    """An ensemble's share of blocked members. Its cover is then their median."""
    low_cloud_only: bool = False
    """Whether the report says nothing of high cloud, as with METAR's CAVOK and NSC."""
    where: str | None = None
    """Its place in the file, such as "line 12"."""
    why: str = "no cloud cover"
    """Why it has no cover, if it has none."""
    means: Means | None = None
    """Set if the file shows that this is a month's mean, or that of the day that starts now."""
    report_layers: Callable[[Collection[str]], None] | None = None
    """Reports the tally of its file's layers, once the stations to be used are known."""


@dataclass(frozen=True, eq=False)
class CloudRecord:
    source: str
    time_s: Floats
    """The times of the samples, in rising order."""
    cover: Floats
    place: Place | None = None
    """The place that the file says it is for."""
    chance: Floats | None = None
    """An ensemble's share of blocked members."""
    means: Means | None = None
    """Set if the values are means, whose share above a threshold is not the time blocked."""
    held: bool = False
    """Whether each value holds from its time on, as a day's does, rather than around its time."""

    @staticmethod
    def of(samples: list[Sample], source: str, tally: Tally) -> "CloudRecord":
        """Return the record of samples in any order, and complete and report their file's tally.

        Of two samples for one time, the cloudier counts.
        """
        every_s = np.array([sample.time.timestamp() for sample in samples])
        covers = np.array([sample.cover for sample in samples], float)
        if np.isnan(covers).all():
            raise InputError(f"{source}: none of its {len(samples)} rows gives a cloud cover")
        order = np.lexsort((-covers, every_s))  # at each time the cloudiest first, and NaN last
        _, firsts = np.unique(every_s[order], return_index=True)
        counted = order[firsts]
        used = counted[~np.isnan(covers[counted])]
        _count(samples, counted, used, tally)
        if report_layers := samples[0].report_layers:
            report_layers({sample.station for sample in samples})
        if (low_only := sum(s.low_cloud_only for s in samples) / len(used)) >= 0.1:
            warn(
                f"{source}: {min(low_only, 1):.0%} of its reports say CAVOK or NSC, which count as "
                "clear but allow any cloud above 5,000 ft, so the record may be too clear"
            )
        time_s, said = every_s[used], samples[used[0]].means
        # A report tells the sky of one moment, however seldom it comes.
        if means := None if report_layers else _means(time_s, said):
            warn(
                f"{source}: holds {means} means, or values as far apart, and these give no "
                "blocked share: a mean hides the clear and the overcast hours within it, so its "
                "shares, nights and persistence may be far out; download hourly values"
            )
        chance = np.fmax.reduceat(np.array([s.chance for s in samples], float)[order], firsts)
        chance = chance[~np.isnan(covers[counted])]
        return CloudRecord(
            source,
            time_s,
            covers[used],
            place=next((s.place for s in samples if s.place), None),
            chance=None if np.isnan(chance).any() else chance,
            means=means,
            held=bool(means and said) and (said == "daily" or samples[used[0]].time.day == 1),
        )

    @property
    def step_s(self) -> float:
        """The usual time between samples."""
        return float(np.median(np.diff(self.time_s))) if len(self.time_s) > 1 else 0.0

    def cover_at(self, time_s: Floats, max_gap_s: float) -> Floats:
        """Return the nearest sample's cover at each time, up to half a step beyond the ends.

        The record's own step is no gap, up to half a day, or however long in a record of means.
        """
        longest_step_s = np.inf if self.means else max(LONGEST_STEP_S, max_gap_s)
        asked_s, (back_s, on_s) = time_s, self._reaches_s(max_gap_s, longest_step_s)
        if len(self.time_s) < 3 and not self.held:  # too few to show a step
            back_s, on_s = np.full((2, 2), min(self.step_s, max_gap_s) / 2)
        if self.held:
            time_s = time_s - self.step_s / 2
        first, last = self.time_s[0], self.time_s[-1]
        if time_s[0] < first - back_s[0] or time_s[-1] > last + on_s[-1]:
            raise InputError(
                f"{self.source}: covers {_iso(first)} to {_iso(last)}, but {_iso(asked_s[0])} to "
                f"{_iso(asked_s[-1])} is needed; get a longer record, or move or shorten the "
                "window (in an evaluation, each further sky adds to it)"
            )
        before, after = self._neighbours(time_s)
        since_s, until_s = time_s - self.time_s[before], self.time_s[after] - time_s
        if len(gaps := np.flatnonzero((since_s > on_s[before]) & (until_s > back_s[after]))):
            raise InputError(
                f"{self.source}: has a gap from {_iso(self.time_s[before[gaps[0]]])} to "
                f"{_iso(self.time_s[after[gaps[0]]])}; fill it, or raise max_gap_s under [weather]"
            )
        return np.asarray(self.cover[np.where(since_s <= until_s, before, after)])

    @cached_property
    def spans_s(self) -> Floats:
        """How long each sample is the nearest. A long hole, like each end, counts as one step."""
        back_s, on_s = self._reaches_s(_LONG_GAP_S, np.inf)
        return back_s + on_s

    def _reaches_s(self, max_gap_s: float, longest_step_s: float) -> tuple[Floats, Floats]:
        """Return how far back and on each sample reaches: halfway, or half a step into a hole."""
        if self._steps is None:
            return np.array([HOUR_S / 2]), np.array([HOUR_S / 2])
        (before_s, after_s, own), gaps_s = self._steps, np.diff(self.time_s)
        bridged = (own & (gaps_s <= longest_step_s)) | (gaps_s <= max_gap_s)
        before_s, after_s = np.minimum([before_s, after_s], longest_step_s)
        back_s = np.r_[before_s[0], np.where(bridged, gaps_s, np.minimum(after_s, gaps_s))]
        on_s = np.r_[np.where(bridged, gaps_s, np.minimum(before_s, gaps_s)), after_s[-1]]
        return back_s / 2, on_s / 2

    @cached_property
    def _steps(self) -> Steps | None:
        return steps_of(self.time_s) if len(self.time_s) > 1 else None

    def cloudy_share(self, blocked_cover: float) -> float:
        """Return the blocked share by time, since special reports crowd into bad weather."""
        return float(np.average(self.cover >= blocked_cover, weights=self.spans_s))

    def persistence(self, blocked_cover: float) -> float | None:
        """Return the persistence per two minutes, from how blocked skies correlate an hour apart.

        It is None if the record is too short, or its sky never changes.
        """
        lag_s = max(HOUR_S, self.step_s)
        before, after = self._neighbours(self.time_s + lag_s)
        misses_s = np.abs(self.time_s[[before, after]] - self.time_s - lag_s)
        later = np.where(misses_s[0] <= misses_s[1], before, after)
        paired = misses_s.min(axis=0) <= lag_s / 6
        blocked = (self.cover >= blocked_cover).astype(float)
        now, then = blocked[paired], blocked[later[paired]]
        if len(now) < 3 or not now.std() or not then.std():
            return None
        correlation = float(np.clip(np.corrcoef(now, then)[0, 1], 0, 1))
        return float(correlation ** (PERSISTENCE_STEP_S / lag_s))

    def _neighbours(self, time_s: Floats) -> tuple[np.ndarray, np.ndarray]:
        after = np.searchsorted(self.time_s, time_s)
        return np.maximum(after - 1, 0), np.minimum(after, len(self.time_s) - 1)


def _count(samples: list[Sample], counted: Ints, used: Ints, tally: Tally) -> None:
    """Report the tally. One sample of each time is `counted`, and is lost unless it is `used`."""
    tally.use(len(used))
    for row in np.setdiff1d(counted, used, assume_unique=True).tolist():
        tally.lose(samples[row].why, samples[row].where)
    if len(repeats := np.setdiff1d(np.arange(len(samples)), counted, assume_unique=True)):
        tally.skip("a repeated time", samples[repeats[0]].where, len(repeats))
    tally.report(_TOLERATED_LOSS, "its cloud may not be typical of the whole time")


def _means(time_s: Floats, said: Means | None) -> Means | None:
    """Return what kind of means a record holds, from what its file said and from its times."""
    if len(time_s) < 2 or said == "monthly":
        return said
    step_s = np.median(np.diff(time_s))
    days = time_s.astype("datetime64[s]").astype("datetime64[D]")
    # Monthly means by hour of the day are hourly, but all on the first of their month.
    firsts = (days == days.astype("datetime64[M]")).all() and len(np.unique(days)) > 2
    if firsts or step_s >= 28 * DAY_S:
        return "monthly"
    return "daily" if step_s >= DAY_S - HOUR_S else None


def _iso(time_s: float) -> str:
    return iso(round(time_s) * 1000)
