"""Cloud cover over time at one place."""

import warnings
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.errors import InputError, SatlockWarning
from satlock_core.files.tally import Tally
from satlock_core.times import iso

PERSISTENCE_STEP_S = 120
_HOUR_S = 3600.0
_LONG_GAP_S = 3 * _HOUR_S
_TOLERATED_LOSS = 0.05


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

    @staticmethod
    def of(samples: list[Sample], source: str, tally: Tally) -> "CloudRecord":
        """Return the record of samples in any order, and complete and report their file's tally.

        Of two samples for one time, the cloudier counts.
        """
        known = [(s.time.timestamp(), s.cover) for s in samples if s.cover is not None]
        if not known:
            raise InputError(f"{source}: none of its {len(samples)} rows gives a cloud cover")
        time_s, cover = np.array(list(dict(sorted(known)).items())).T
        _count(samples, tally)
        tally.report(_TOLERATED_LOSS, "its cloud may not be typical of the whole time")
        if (low_only := sum(s.low_cloud_only for s in samples) / len(known)) >= 0.1:
            warnings.warn(
                f"{source}: {low_only:.0%} of its reports say CAVOK or NSC, which count as clear "
                "but allow any cloud above 5,000 ft, so the record may be too clear",
                SatlockWarning,
                stacklevel=2,
            )
        place = next((s.place for s in samples if s.place), None)
        chances = dict(
            sorted((s.time.timestamp(), s.chance) for s in samples if s.chance is not None)
        )
        chance = np.array([*chances.values()]) if len(chances) == len(time_s) else None
        return CloudRecord(source, time_s, cover, place, chance)

    @property
    def step_s(self) -> float:
        """The usual time between samples."""
        return float(np.median(np.diff(self.time_s))) if len(self.time_s) > 1 else 0.0

    def cover_at(self, time_s: Floats, max_gap_s: float) -> Floats:
        """Return the nearest sample's cover at each time, up to half a step beyond the ends."""
        first, last, margin = self.time_s[0], self.time_s[-1], min(self.step_s, max_gap_s) / 2
        if time_s[0] < first - margin or time_s[-1] > last + margin:
            raise InputError(
                f"{self.source}: covers {_iso(first)} to {_iso(last)}, but {_iso(time_s[0])} to "
                f"{_iso(time_s[-1])} is needed; get a longer record, or move or shorten the "
                "window (in an evaluation, each further sky adds to it)"
            )
        before, after = self._neighbours(time_s)
        nearest = np.where(
            time_s - self.time_s[before] <= self.time_s[after] - time_s, before, after
        )
        gaps = np.flatnonzero(self.time_s[after] - self.time_s[before] > max_gap_s)
        if len(gaps := gaps[np.abs(self.time_s[nearest] - time_s)[gaps] > margin]):
            raise InputError(
                f"{self.source}: has a gap from {_iso(self.time_s[before[gaps[0]]])} to "
                f"{_iso(self.time_s[after[gaps[0]]])}; fill it, or raise max_gap_s under [weather]"
            )
        return np.asarray(self.cover[nearest])

    @property
    def spans_s(self) -> Floats:
        """How long each sample is the nearest. A long gap, like each end, counts as one step."""
        step_s = self.step_s or _HOUR_S
        gaps_s = np.r_[step_s, np.diff(self.time_s), step_s]
        gaps_s[gaps_s > max(_LONG_GAP_S, step_s)] = step_s
        return np.asarray((gaps_s[:-1] + gaps_s[1:]) / 2)

    def cloudy_share(self, blocked_cover: float) -> float:
        """Return the blocked share by time, since special reports crowd into bad weather."""
        return float(np.average(self.cover >= blocked_cover, weights=self.spans_s))

    def persistence(self, blocked_cover: float) -> float | None:
        """Return the persistence per two minutes, from how blocked skies correlate an hour apart.

        It is None if the record is too short, or its sky never changes.
        """
        lag_s = max(_HOUR_S, self.step_s)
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


def _count(samples: list[Sample], tally: Tally) -> None:
    """Count one sample of each time as used, or as lost if none for that time has a cover."""
    observed = {sample.time for sample in samples if sample.cover is not None}
    counted = set()
    for sample in samples:
        if sample.time in counted or (sample.cover is None and sample.time in observed):
            tally.skip("a repeated time", sample.where)
            continue
        counted.add(sample.time)
        if sample.cover is None:
            tally.lose(sample.why, sample.where)
    tally.use(len(observed))


def _iso(time_s: float) -> str:
    return iso(round(time_s) * 1000)
