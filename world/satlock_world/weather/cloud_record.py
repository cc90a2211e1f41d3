"""Cloud cover over time at one place."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.errors import InputError
from satlock_core.times import iso
from satlock_world.weather.sampling import HOUR_S, LONGEST_STEP_S, Steps, steps_of

PERSISTENCE_STEP_S = 120
_LONG_GAP_S = 3 * HOUR_S

Means = Literal["daily", "monthly"]


class Place(NamedTuple):
    latitude_deg: float
    longitude_deg: float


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
                f"{self.source}: covers {iso_s(first)} to {iso_s(last)}, but {iso_s(asked_s[0])} "
                f"to {iso_s(asked_s[-1])} is needed; get a longer record, or move or shorten the "
                "window (in an evaluation, each further sky adds to it)"
            )
        before, after = self._neighbours(time_s)
        since_s, until_s = time_s - self.time_s[before], self.time_s[after] - time_s
        if len(gaps := np.flatnonzero((since_s > on_s[before]) & (until_s > back_s[after]))):
            raise InputError(
                f"{self.source}: has a gap from {iso_s(self.time_s[before[gaps[0]]])} to "
                f"{iso_s(self.time_s[after[gaps[0]]])}; fill it, or raise max_gap_s "
                "under [weather]"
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


def iso_s(time_s: float) -> str:
    """Return a time in seconds since 1970 as ISO 8601, to the second."""
    return iso(round(time_s) * 1000)
