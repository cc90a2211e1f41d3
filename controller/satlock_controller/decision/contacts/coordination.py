"""Sharing the stations' terminals among satellites, by Lagrangian relaxation.

Each round, every satellite takes its best path under a charge for each station and slot, and the
charges rise where too many want a terminal. The satellites then choose in turn from what is still
free, which gives contacts that keep the rules. The best round's contacts are the answer.
"""

import numpy as np

from satlock_controller.decision.contacts.best_path import best_path, by_start
from satlock_controller.decision.contacts.candidates import Candidates
from satlock_controller.decision.kernels import kernel, routine
from satlock_core.arrays import NONE, Floats, Ints

_ROUNDS = 12
_CLOSE_ENOUGH = 0.003  # of the relaxation's bound


@kernel
def coordinate(found: Candidates, satellites: Ints, terminals: Ints) -> Ints:
    """Return the candidates chosen for the `satellites`, within `terminals` [stations, horizon]."""
    stations, horizon = terminals.shape
    starts = by_start(found, satellites[-1] + 1, horizon)
    paths = np.full((len(satellites), horizon + 1), NONE)
    charges, no_charge = np.zeros((stations, horizon)), np.zeros((stations, horizon + 1))
    charged, everything = no_charge.copy(), np.full((stations, horizon + 1), horizon)
    free_until = everything.copy()
    for station in range(stations):
        _find_free(terminals, station, everything)
    chosen, count, best, bound = np.empty(paths.size, np.int64), 0, 0.0, np.inf
    for turn in range(_ROUNDS):
        spare, relaxed = terminals.copy(), 0.0
        for i in range(len(satellites)):
            best_path(found, starts, satellites[i], everything, charged, paths[i])
            relaxed += _take(found, paths[i], 1, spare, free_until)
        left, slope = terminals.copy(), 0.0
        for station in range(stations):
            _find_free(left, station, free_until)
            for slot in range(horizon):
                relaxed += charges[station, slot] * spare[station, slot]
                if spare[station, slot] < 0 or charges[station, slot] > 0:
                    slope += spare[station, slot] ** 2
        # First under the charges, which leave room for the others; then taking what is left.
        value = 0.0
        for place in range(2 * len(satellites) if slope else len(satellites)):
            i, again = (place + turn) % len(satellites), place >= len(satellites)
            if again:
                value -= _take(found, paths[i], -1, left, free_until)
            if slope:
                cost = no_charge if again else charged
                best_path(found, starts, satellites[i], free_until, cost, paths[i])
            value += _take(found, paths[i], 1, left, free_until)
        if value > best:
            best, count = value, _flatten(paths, chosen)
        bound = min(bound, relaxed)
        if not slope or best >= (1 - _CLOSE_ENOUGH) * bound:
            break
        _recharge(charges, charged, spare, (relaxed - best) / slope)
    return chosen[:count]


@routine
def _take(found: Candidates, path: Ints, sign: int, left: Ints, free_until: Ints) -> float:
    """Take a path's terminals, or with a `sign` of -1 give them back, and return its value."""
    value = 0.0
    for index in path:
        if index == NONE:
            break
        value += found.value[index]
        for slot in range(found.start[index], found.end[index]):
            left[found.station[index], slot] -= sign
        _find_free(left, found.station[index], free_until)
    return value


@routine
def _find_free(left: Ints, station: int, free_until: Ints) -> None:
    for slot in range(left.shape[1] - 1, -1, -1):
        free_until[station, slot] = (
            free_until[station, slot + 1] if left[station, slot] > 0 else slot
        )


@routine
def _recharge(charges: Floats, charged: Floats, spare: Ints, step: float) -> None:
    """Move the charges by one subgradient step, and renew their running sums in `charged`."""
    for station in range(len(charges)):
        for slot in range(charges.shape[1]):
            charges[station, slot] = max(0.0, charges[station, slot] - step * spare[station, slot])
            charged[station, slot + 1] = charged[station, slot] + charges[station, slot]


@routine
def _flatten(paths: Ints, chosen: Ints) -> int:
    count = 0
    for i in range(len(paths)):
        for index in paths[i]:
            if index == NONE:
                break
            chosen[count], count = index, count + 1
    return count
