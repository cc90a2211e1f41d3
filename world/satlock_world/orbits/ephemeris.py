"""A satellite whose path is given as tables of positions, and is known nowhere else."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.errors import InputError
from satlock_core.times import iso
from satlock_world.orbits.elements import MU_KM3_S2, Elements
from satlock_world.orbits.frames import spin_km_s
from satlock_world.orbits.segment import Segment

_ROUNDING_S = 0.001  # times this close are the same
_GRAVITY_CHECKS, _GRAVITY_STEP_S = 25, 60.0
_UNEXPLAINED_SHARE = 0.03  # the Earth's bulge adds 0.003, and a wrong frame about 0.1 or more
_UNEXPLAINED_KM_S2 = 1e-4  # above what rounded states give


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

    def obeys_gravity(self, start_s: float, end_s: float) -> bool:
        """Return whether gravity explains the path for most of a span. A wrong frame fails."""
        step_s = _GRAVITY_STEP_S
        if end_s - start_s < 2 * step_s:
            return True
        times_s = np.linspace(start_s + step_s, end_s - step_s, _GRAVITY_CHECKS)
        before, now, after = self.at(times_s + np.array([[-step_s], [0], [step_s]]))
        radius_km = np.linalg.norm(now, axis=1)
        # The Earth-fixed frame adds the Coriolis and centrifugal terms.
        turning = spin_km_s((after - before) / step_s + spin_km_s(now))
        gravity = -MU_KM3_S2 * now / radius_km[:, None] ** 3
        rest = np.linalg.norm((before - 2 * now + after) / step_s**2 + turning - gravity, axis=1)
        allowed = np.maximum(_UNEXPLAINED_SHARE * MU_KM3_S2 / radius_km**2, _UNEXPLAINED_KM_S2)
        return bool(np.median(rest / allowed) < 1)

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
