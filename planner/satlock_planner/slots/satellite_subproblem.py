"""One satellite's best downlinks when each has a price: a branch and bound, compiled by numba.

A cover gives each station a value, such that each demand's ends add up to at least its weight.
That is the dual of the pairing program: what a satellite can pair is the least `cover @ pools`,
and any one cover, or any blend of covers, bounds it from above.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from satlock_core.arrays import NONE, Bools, Floats, Ints
from satlock_core.compiling import compiled

F = TypeVar("F", bound=Callable[..., Any])
_BLEND_STEPS = 12
_SIZE_SHARE = 0.5  # how far a downlink's size, beside its profit, brings its decision forward


class Downlinks(NamedTuple):
    """One satellite's options."""

    station: Ints
    slot: Ints
    bits: Floats
    charge: Floats
    opening: Floats
    """[stations] The satellite's pools at the start."""


def _kernel(function: F) -> F:
    return cast(F, compiled(function, nogil=True))


@_kernel
def best_downlinks(
    own: Downlinks, price: Floats, covers: Floats, blend: Floats, taken: Bools, most_nodes: int
) -> tuple[float, int]:
    """Maximise what is paired less the prices paid, improving `taken` and `blend` in place.

    Return a bound on that profit, which `taken` reaches unless the nodes ran out, and the nodes.
    """
    blended = _tighten(own, price, covers, blend)
    worth = np.empty((covers.shape[1], len(covers) + 1))  # [stations, covers and then the blend]
    highest = np.empty(len(worth))
    for station in range(len(worth)):
        for cover in range(len(covers)):
            worth[station, cover] = covers[cover, station]
        worth[station, -1] = blended[station]
        highest[station] = worth[station].max()
    profit, urgency, scale = np.empty(len(price)), np.empty(len(price)), covers.max()
    for option, station in enumerate(own.station):
        profit[option] = blended[station] * own.bits[option] - price[option]
        size = _SIZE_SHARE * own.bits[option] * scale
        pays = highest[station] * own.bits[option] > price[option]
        urgency[option] = abs(profit[option]) + size if pays else -1.0
        taken[option] &= pays
    order = np.argsort(-urgency)[: np.count_nonzero(urgency >= 0)]
    return _branch(own, price, worth, order, profit, taken, most_nodes)


@_kernel
def _tighten(own: Downlinks, price: Floats, covers: Floats, blend: Floats) -> Floats:
    """Shift the blend toward the covers that bound the profit lowest, and return the best met."""
    count, stations = covers.shape
    best, lowest = np.zeros(stations), np.inf
    for step in range(_BLEND_STEPS):
        blended, pools, paired, bound = np.zeros(stations), own.opening.copy(), np.zeros(count), 0.0
        for cover in range(count):
            for station in range(stations):
                blended[station] += blend[cover] * covers[cover, station]
        for option, station in enumerate(own.station):
            if blended[station] * own.bits[option] > price[option]:
                pools[station] += own.bits[option]
                bound -= price[option]
        for cover in range(count):
            for station in range(stations):
                paired[cover] += covers[cover, station] * pools[station]
            bound += blend[cover] * paired[cover]
        if bound < lowest:
            best, lowest = blended, bound
        rate = 1.5 / (1 + step) / (paired.max() + 1e-9)
        for cover in range(count):
            blend[cover] = blend[cover] * np.exp(-rate * paired[cover]) + 1e-4
        blend /= blend.sum()
    return best


@_kernel
def _branch(
    own: Downlinks,
    price: Floats,
    worth: Floats,
    order: Ints,
    profit: Floats,
    taken: Bools,
    most_nodes: int,
) -> tuple[float, int]:
    """Search depth first through `order`, trying first the choice that each `profit` favours."""
    count, covers = len(order), worth.shape[1]
    # By depth and cover: the profit so far, and the most that the undecided options can add.
    so_far, to_come = np.zeros((count + 1, covers)), np.zeros((count + 1, covers))
    for cover in range(covers):
        for station, bits in enumerate(own.opening):
            so_far[0, cover] += worth[station, cover] * bits
        for depth in range(count - 1, -1, -1):
            option = order[depth]
            gain = worth[own.station[option], cover] * own.bits[option] - price[option]
            to_come[depth, cover] = to_come[depth + 1, cover] + max(0.0, gain)
    serving = np.full(own.slot.max() + 2, NONE)  # by slot; the spare last one also serves as -1
    earlier = so_far[:1].copy()
    for option in order:
        if taken[option]:
            _take(own, price, worth, option, serving, earlier, 0)
    best, unexplored = earlier.min(), -np.inf
    serving[:] = NONE

    tried, depth, nodes = np.zeros(count + 1, np.int64), 0, 0
    while depth >= 0:
        if tried[depth] == 0:
            most = np.inf
            for cover in range(covers):
                most = min(most, so_far[depth, cover] + to_come[depth, cover])
            if most > best and depth == count:
                best = most
                for option in order:
                    taken[option] = serving[own.slot[option]] == option
            elif nodes >= most_nodes:
                unexplored = max(unexplored, most)
            if most <= best or nodes >= most_nodes:
                depth -= 1
                continue
            nodes += 1
        option = order[depth]
        if serving[own.slot[option]] == option:
            serving[own.slot[option]] = NONE
        tried[depth] = (tried[depth] + 1) % 3
        taking = (tried[depth] == 1) == (profit[option] > 0)
        if tried[depth] == 0:
            depth -= 1
        elif not taking or serving[own.slot[option]] == NONE:
            depth += 1
            for cover in range(covers):
                so_far[depth, cover] = so_far[depth - 1, cover]
            if taking:
                _take(own, price, worth, option, serving, so_far, depth)
    return max(best, unexplored), nodes


@_kernel
def _take(
    own: Downlinks,
    price: Floats,
    worth: Floats,
    option: int,
    serving: Ints,
    so_far: Floats,
    depth: int,
) -> None:
    """Add an option to `so_far[depth]`, with the handovers into it and out of it."""
    station, slot, bits = own.station[option], own.slot[option], own.bits[option]
    before, after = serving[slot - 1], serving[slot + 1]
    if before != NONE and own.station[before] != station:
        bits -= own.charge[option]
    lost = own.charge[after] if after != NONE and own.station[after] != station else 0.0
    for cover in range(worth.shape[1]):
        gain = worth[station, cover] * bits - worth[own.station[after], cover] * lost
        so_far[depth, cover] += gain - price[option]
    serving[slot] = option
