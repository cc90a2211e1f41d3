"""One unbroken table of a satellite's states, and interpolation within it."""

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.errors import InputError
from satlock_world.orbits.elements import MU_KM3_S2
from satlock_world.orbits.frames import earth_fixed
from satlock_world.orbits.time_systems import tai_ahead_s, tai_to_utc

_LAGRANGE_ROWS = 10  # degree 9, which CPF is made for
_HERMITE_ROWS = 4  # degree 7
_RADIUS_KM = 6_350, 500_000
_LONGEST_STEP_RAD = 1.5  # beyond a quarter of an orbit, the rows cannot show their own error


class Segment:
    """A table of states, with a polynomial for each step between them.

    Each step takes its polynomial from the run of rows around it with the smallest last term. That
    is the centred run where the path is smooth, and one to the side next to a manoeuvre.
    """

    def __init__(
        self,
        places: list[str],
        frame: str,
        tai_s: Floats,
        states: Floats,
        usable_tai_s: tuple[float, float] = (-np.inf, np.inf),
    ) -> None:
        """Fit `states` [rows, 1 or 2, 3], which are positions in km and any velocities in km/s."""
        repeats = (np.diff(tai_s) == 0) & (states[1:] == states[:-1]).all(axis=(1, 2))
        kept = np.flatnonzero(np.append(True, ~repeats))
        places, tai_s, states = [places[row] for row in kept], tai_s[kept], states[kept]
        radius_km = np.linalg.norm(states[:, 0], axis=1)
        _check(places, tai_s, radius_km)
        self.times_s = tai_to_utc(tai_s)
        self.first_s, self.last_s = tai_to_utc(np.clip(usable_tai_s, tai_s[0], tai_s[-1])).tolist()
        self.states = earth_fixed(frame, tai_s, states, places[0])
        self._tai_s = tai_s
        self._fit()
        rate_rad_s = np.sqrt(MU_KM3_S2 / np.minimum(radius_km[1:], radius_km[:-1]) ** 3)
        self.uncertainty_km[np.diff(tai_s) * rate_rad_s > _LONGEST_STEP_RAD] = np.inf

    def _fit(self) -> None:
        """Work out Newton's divided differences, in which a row with a velocity counts twice."""
        count, each, _ = self.states.shape
        rows = min(count, _HERMITE_ROWS if each == 2 else _LAGRANGE_ROWS)
        nodes_s = self._nodes_s = np.repeat(self._tai_s, each)
        self._differences = [np.repeat(self.states[:, 0], each, axis=0)]
        for order in range(1, rows * each):
            apart_s = (nodes_s[order:] - nodes_s[:-order])[:, None]
            slopes = np.diff(self._differences[-1], axis=0) / np.where(apart_s, apart_s, 1)
            if order < each:
                slopes[::2] = self.states[:, 1]
            self._differences.append(slopes)
        steps = np.arange(count - 1)
        firsts = each * np.clip(steps[:, None] - np.arange(rows - 1), 0, count - rows)
        middle_s = (self._tai_s[1:] + self._tai_s[:-1])[:, None] / 2
        last_term_km = np.linalg.norm(self._differences[-1], axis=1)[firsts]
        away_s = np.abs(middle_s[..., None] - nodes_s[firsts[..., None] + np.arange(rows * each)])
        last_term_km *= away_s.prod(axis=2) / away_s.max(axis=2)
        self._first = firsts[steps, last_term_km.argmin(axis=1)]
        self.uncertainty_km: Floats = last_term_km.min(axis=1)
        """[steps] The last term at mid-step, which overstates a smooth path's error."""

    def at(self, time_s: Floats) -> Floats:
        tai_s = time_s + tai_ahead_s(time_s)
        first = self._first[np.searchsorted(self._tai_s[1:-1], tai_s, "right")]
        position_km = np.zeros((*tai_s.shape, 3))
        for order, differences in reversed(list(enumerate(self._differences))):
            position_km *= (tai_s - self._nodes_s[first + order])[..., None]
            position_km += differences[first]
        return position_km


def _check(places: list[str], tai_s: Floats, radius_km: Floats) -> None:
    if len(places) < 2:
        raise InputError(f"{places[0]}: one state alone is no ephemeris; ask for a span of them")
    if len(back := np.flatnonzero(np.diff(tai_s) <= 0)):
        raise InputError(
            f"{places[back[0] + 1]}: its time is not after that of the state before; "
            "states must be in order, and a jump needs a new segment"
        )
    if len(off := np.flatnonzero((radius_km < _RADIUS_KM[0]) | (radius_km > _RADIUS_KM[1]))):
        raise InputError(
            f"{places[off[0]]}: {radius_km[off[0]]:,.0f} km from the Earth's centre is not in "
            "orbit around it; OEM is in km, and CPF in metres"
        )
