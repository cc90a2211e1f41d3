"""One satellite's best sequence of contacts, by dynamic programming over time."""

from typing import NamedTuple

import numpy as np

from satlock_controller.decision.contacts.candidates import Candidates
from satlock_controller.decision.kernels import routine
from satlock_core.arrays import NONE, Floats, Ints


class Starts(NamedTuple):
    """The candidates, as a linked list for each satellite and starting slot."""

    first: Ints
    """[satellites, horizon] The first candidate of each list, or NONE."""
    following: Ints
    """[candidates] The next candidate in the same list, or NONE."""


@routine
def by_start(found: Candidates, satellites: int, horizon: int) -> Starts:
    first, following = np.full((satellites, horizon), NONE), np.empty(len(found.value), np.int64)
    for index in range(len(following) - 1, -1, -1):
        following[index] = first[found.satellite[index], found.start[index]]
        first[found.satellite[index], found.start[index]] = index
    return Starts(first, following)


@routine
def best_path(
    found: Candidates, starts: Starts, satellite: int, free_until: Ints, charged: Floats, path: Ints
) -> None:
    """Fill `path` [horizon + 1] with the candidates in order of time, and then NONE.

    Both tables are [stations, horizon + 1]. `free_until` is the first slot from each one in which
    the satellite cannot have a terminal. `charged` is the cost of a terminal up to each slot.
    """
    horizon = starts.first.shape[1]
    best, choice = np.zeros(horizon + 1), np.full(horizon, NONE)
    for slot in range(horizon - 1, -1, -1):
        best[slot], index = best[slot + 1], starts.first[satellite, slot]
        while index != NONE:
            station, end = found.station[index], found.end[index]
            value = (
                found.value[index] - (charged[station, end] - charged[station, slot]) + best[end]
            )
            if value > best[slot] and end <= free_until[station, slot]:
                best[slot], choice[slot] = value, index
            index = starts.following[index]
    slot = count = 0
    while slot < horizon:
        if choice[slot] == NONE:
            slot += 1
        else:
            path[count], slot, count = choice[slot], found.end[choice[slot]], count + 1
    path[count] = NONE
