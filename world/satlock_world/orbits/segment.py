"""One unbroken table of a satellite's states, and interpolation within it."""

from collections.abc import Callable, Iterator

import numpy as np

from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.errors import InputError
from satlock_world.orbits.elements import MU_KM3_S2
from satlock_world.orbits.frames import check_frame, earth_fixed
from satlock_world.orbits.time_systems import tai_ahead_s, tai_to_utc

_LAGRANGE_ROWS = 10  # degree 9, which CPF is made for
_HERMITE_ROWS = 4  # degree 7
_RADIUS_KM = 6_350, 500_000
_FASTEST_KM_S = 50  # more than the Earth's turning gives at the greatest radius
_LONGEST_STEP_RAD = 1.5  # beyond a quarter of an orbit, the rows cannot show their own error
_BLOCK_STEPS = 4096


class Segment:
    """A table of states, with a polynomial for each step between them.

    The polynomials are fitted a block of steps at a time, when first needed, so that a long table
    costs little more than the part of it that is flown.
    """

    def __init__(
        self,
        place: Callable[[int], str],
        frame: str,
        tai_s: Floats,
        states: Floats,
        usable_tai_s: tuple[float, float] = (-np.inf, np.inf),
    ) -> None:
        """Check `states` [rows, 1 or 2, 3], of positions in km and any velocities in km/s."""
        self.place, self.rows = place(0), len(tai_s)
        repeats = (np.diff(tai_s) == 0) & (states[1:] == states[:-1]).all(axis=(1, 2))
        kept = np.flatnonzero(np.append(True, ~repeats))
        self._frame, self._tai_s, self._states = frame, tai_s[kept], states[kept]
        _check(lambda row: place(kept[row]), self._tai_s, self._states)
        check_frame(frame, self.place)
        self.times_s = tai_to_utc(self._tai_s)
        self.first_s, self.last_s = tai_to_utc(np.clip(usable_tai_s, tai_s[0], tai_s[-1])).tolist()
        self._fits: dict[int, _Fit] = {}

    def at(self, time_s: Floats) -> Floats:
        tai_s = time_s + tai_ahead_s(time_s)
        steps = np.searchsorted(self._tai_s[1:-1], tai_s, "right")
        position_km = np.empty((*tai_s.shape, 3))
        for own, fit, own_steps in self._blocks(steps):
            position_km[own] = fit.at(own_steps, tai_s[own])
        return position_km

    def uncertainty_km(self, steps: Ints) -> Floats:
        """Return each step's last term at its middle, which overstates a smooth path's error."""
        uncertainty_km = np.empty(len(steps))
        for own, fit, own_steps in self._blocks(steps):
            uncertainty_km[own] = fit.uncertainty_km[own_steps]
        return uncertainty_km

    def uncertainty_without_velocities_km(self, time_s: float) -> float:
        """Return the uncertainty that the step from a time would have, by its positions alone."""
        step = int(np.searchsorted(self.times_s[:-2], time_s))
        rows = slice(max(0, step - _LAGRANGE_ROWS), step + _LAGRANGE_ROWS)
        fit = _Fit(self._tai_s[rows], self._states[rows, :1])
        return float(fit.uncertainty_km[step - rows.start])

    def _blocks(self, steps: Ints) -> Iterator[tuple[Bools, "_Fit", Ints]]:
        """Yield which of the steps lie in a block, its fit, and those steps as it counts them."""
        blocks = steps // _BLOCK_STEPS
        for block in np.flatnonzero(np.bincount(blocks.ravel())).tolist():
            first = max(0, block * _BLOCK_STEPS - _LAGRANGE_ROWS)
            if block not in self._fits:
                rows = slice(first, (block + 1) * _BLOCK_STEPS + _LAGRANGE_ROWS)
                tai_s = self._tai_s[rows]
                states = earth_fixed(self._frame, tai_s, self._states[rows])
                self._fits[block] = _Fit(tai_s, states)
            own = blocks == block
            yield own, self._fits[block], steps[own] - first


class _Fit:
    """The polynomials through a run of Earth-fixed states.

    Each step takes its polynomial from the run of rows around it with the smallest last term. That
    is the centred run where the path is smooth, and one to the side next to a manoeuvre.
    """

    def __init__(self, tai_s: Floats, states: Floats) -> None:
        """Work out Newton's divided differences, in which a row with a velocity counts twice."""
        count, each, _ = states.shape
        rows = min(count, _HERMITE_ROWS if each == 2 else _LAGRANGE_ROWS)
        nodes_s = self._nodes_s = np.repeat(tai_s, each)
        self._differences = [np.repeat(states[:, 0], each, axis=0)]
        for order in range(1, rows * each):
            apart_s = (nodes_s[order:] - nodes_s[:-order])[:, None]
            slopes = np.diff(self._differences[-1], axis=0) / np.where(apart_s, apart_s, 1)
            if order < each:
                slopes[::2] = states[:, 1]
            self._differences.append(slopes)
        steps = np.arange(count - 1)
        firsts = each * np.clip(steps[:, None] - np.arange(rows - 1), 0, count - rows)
        middle_s = (tai_s[1:] + tai_s[:-1])[:, None] / 2
        last_term_km = np.linalg.norm(self._differences[-1], axis=1)[firsts]
        away_s = np.abs(middle_s[..., None] - nodes_s[firsts[..., None] + np.arange(rows * each)])
        last_term_km *= away_s.prod(axis=2) / away_s.max(axis=2)
        self._first = firsts[steps, last_term_km.argmin(axis=1)]
        self.uncertainty_km: Floats = last_term_km.min(axis=1)
        radius_km = np.linalg.norm(states[:, 0], axis=1)
        rate_rad_s = np.sqrt(MU_KM3_S2 / np.minimum(radius_km[1:], radius_km[:-1]) ** 3)
        self.uncertainty_km[np.diff(tai_s) * rate_rad_s > _LONGEST_STEP_RAD] = np.inf

    def at(self, steps: Ints, tai_s: Floats) -> Floats:
        first = self._first[steps]
        position_km = np.zeros((*tai_s.shape, 3))
        for order, differences in reversed(list(enumerate(self._differences))):
            position_km *= (tai_s - self._nodes_s[first + order])[..., None]
            position_km += differences[first]
        return position_km


def _check(place: Callable[[int], str], tai_s: Floats, states: Floats) -> None:
    if len(tai_s) < 2:
        raise InputError(f"{place(0)}: one state alone is no ephemeris; ask for a span of them")
    if len(back := np.flatnonzero(np.diff(tai_s) <= 0)):
        raise InputError(
            f"{place(back[0] + 1)}: its time is not after that of the state before; "
            "states must be in order, and a jump needs a new segment"
        )
    with np.errstate(over="ignore"):
        radius_km, *speeds_km_s = np.linalg.norm(states, axis=2).T
    if len(off := np.flatnonzero((radius_km < _RADIUS_KM[0]) | (radius_km > _RADIUS_KM[1]))):
        raise InputError(
            f"{place(off[0])}: {radius_km[off[0]].round():,.9g} km from the Earth's centre is not "
            "in orbit around it; OEM is in km, CPF in metres, and STK in metres or its DistanceUnit"
        )
    for speed_km_s in speeds_km_s:
        if len(off := np.flatnonzero(speed_km_s > _FASTEST_KM_S)):
            raise InputError(
                f"{place(off[0])}: {speed_km_s[off[0]]:,.6g} km/s is too fast for an orbit; "
                "give velocities in the positions' unit per second"
            )
