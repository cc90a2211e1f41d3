"""Pairing without a solver, in a time that the mission's size bounds. It need not be the best."""

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission

_BISECTIONS = 12


def pair_greedily(mission: Mission, accounts: Accounts, begun: Floats) -> Floats:
    """[satellites, demands] Add whole bits to the pairings `begun`, until no more can be paired.

    The goals keep their order: minimums, the worst demand under max-min, the heaviest demands.
    """
    pools, paired = accounts.pools.T.copy(), begun.T.copy()
    for ends, bits in zip(mission.ends, paired, strict=True):
        pools[ends] -= bits
    pools = np.floor(pools.clip(0))

    def delivered() -> Floats:
        total: Floats = accounts.delivered + paired.sum(axis=1)
        return total

    paired += _serve(mission, pools, mission.min_bits - delivered())
    levelled = accounts.levelled(mission)
    if levelled.any():
        already = np.where(levelled, delivered(), np.inf)
        paired += _serve(mission, pools, _highest_floor(mission, pools, already) - already)
    for demand in np.argsort(-mission.weights, kind="stable"):
        paired[demand] += _take(mission, pools, demand, np.inf)
    return paired.T


def _highest_floor(mission: Mission, pools: Floats, already: Floats) -> float:
    """The most, by bisection, to which `_serve` can raise every demand."""
    low, high = already.min(), (already + _within_reach(mission, pools)).min()
    for _ in range(_BISECTIONS):
        floor = (low + high) / 2
        reached = already + _serve(mission, pools.copy(), floor - already).sum(axis=1)
        low, high = (floor, high) if reached.min() >= floor else (low, floor)
    return float(low)


def _serve(mission: Mission, pools: Floats, wanted: Floats) -> Floats:
    """[demands, satellites] Take what each demand wants, first for those with least to spare."""
    taken = np.zeros((len(wanted), pools.shape[1]))
    for demand in np.argsort(_within_reach(mission, pools) - wanted, kind="stable"):
        if wanted[demand] > 0:
            taken[demand] = _take(mission, pools, demand, np.ceil(wanted[demand]))
    return taken


def _within_reach(mission: Mission, pools: Floats) -> Floats:
    return np.array([pools[ends].min(axis=0).sum() for ends in mission.ends])


def _take(mission: Mission, pools: Floats, demand: int, bits: float) -> Floats:
    """[satellites] Draw up to `bits` from `pools` [stations, satellites], in their order."""
    ends = mission.ends[demand]
    taken: Floats = np.diff(np.minimum(pools[ends].min(axis=0).cumsum(), bits), prepend=0)
    pools[ends] -= taken
    return taken
