"""A satellite whose path is given as tables of positions, and is known nowhere else."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.errors import InputError
from satlock_core.times import iso
from satlock_world.orbits.elements import Elements
from satlock_world.orbits.segment import Segment

_ROUNDING_S = 0.001  # times this close are the same


@dataclass(frozen=True, eq=False)
class Ephemeris:
    name: str
    number: int | None
    """The satellite's number in the catalogue."""
    place: str
    """The place where the ephemeris was read, for messages."""
    segments: tuple[Segment, ...]
    """The tables of states. Where two overlap, the later in the file counts."""
    designator: str = ""
    """What else the file calls the satellite, such as 2016-051A."""

    def tle(self) -> str:
        """Return nothing, since no TLE follows an ephemeris."""
        return ""

    def covered_until_s(self, start_s: float) -> float:
        """Return how far the ephemeris runs from a time without a gap."""
        for segment in sorted(self.segments, key=lambda one: one.first_s):
            if segment.first_s <= start_s + _ROUNDING_S:
                start_s = max(start_s, segment.last_s)
        return start_s

    def check_covers(self, start_s: float, end_s: float) -> None:
        if (until_s := self.covered_until_s(start_s)) + _ROUNDING_S >= end_s:
            return
        first_s = min(one.first_s for one in self.segments)
        last_s = max(one.last_s for one in self.segments)
        gap = f", with a gap after {iso(until_s * 1000)}" if first_s <= until_s < last_s else ""
        raise InputError(
            f"{self.place}: the ephemeris of {self.name} covers {iso(first_s * 1000)} to "
            f"{iso(last_s * 1000)}{gap}, but the window is {iso(start_s * 1000)} to "
            f"{iso(end_s * 1000)}; it is never extrapolated, so change start or duration_s, "
            "or get one that covers them"
        )

    def worst_step(self, start_s: float, end_s: float) -> tuple[float, float, float]:
        """Return the uncertainty in km, start and length of the least certain step in a span."""
        worst = [(0.0, start_s, 0.0)]
        for one in self.segments:
            if one.last_s <= start_s or end_s <= one.first_s:
                continue
            begins_s, ends_s = one.times_s[:-1], one.times_s[1:]
            used = np.flatnonzero(
                np.minimum(ends_s, min(end_s, one.last_s))
                > np.maximum(begins_s, max(start_s, one.first_s))
            )
            if len(used):
                uncertainty_km = one.uncertainty_km(used)
                step = used[uncertainty_km.argmax()]
                worst.append((uncertainty_km.max(), begins_s[step], ends_s[step] - begins_s[step]))
        return max(worst)

    def at(self, time_s: Floats) -> Floats:
        """Return Earth-fixed positions, which are not a number outside every segment."""
        order = np.argsort(time_s, axis=None)
        sorted_s, position_km = time_s.ravel()[order], np.full((time_s.size, 3), np.nan)
        firsts = np.searchsorted(sorted_s, self._spans_s[:, 0] - _ROUNDING_S)
        ends = np.searchsorted(sorted_s, self._spans_s[:, 1] + _ROUNDING_S, "right")
        for index in np.flatnonzero(firsts < ends):
            inside = slice(firsts[index], ends[index])
            position_km[order[inside]] = self.segments[index].at(sorted_s[inside])
        return position_km.reshape(*time_s.shape, 3)

    @cached_property
    def _spans_s(self) -> Floats:
        return np.array([(one.first_s, one.last_s) for one in self.segments])


Orbit = Elements | Ephemeris
