"""Pairing what is left at a plan's end. The rule is the same for every policy."""

import time

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.pairing.planned import whole_pairings
from satlock_core.solving.goals import add_goals, pursue_until, unit_for
from satlock_core.solving.linear_program import Builder

_TIME_LIMIT_S = 20.0
_SIMPLEX_COLUMNS = 1000  # above this, the interior-point method is quicker
_MOST_COLUMNS = 500_000  # above this, HiGHS cannot finish in time, and is slow to stop
_BISECTIONS = 12


def closing_pairings(
    mission: Mission, accounts: Accounts, time_limit_s: float = _TIME_LIMIT_S
) -> list[Pairing]:
    """Pair what is left at a plan's end, as well as the mission's objective allows.

    Goals that the linear program has not reached by the time limit are pursued greedily.
    """
    deadline = time.monotonic() + time_limit_s
    most = accounts.pools[:, mission.ends].min(axis=2)
    columns = np.count_nonzero(most >= 1)
    if not columns:
        return []
    best, finished = np.zeros_like(most), False
    if columns <= _MOST_COLUMNS:
        best, finished = _solve(mission, accounts, most, deadline)
    if not finished:
        best = pair_greedily(mission, accounts, np.floor(best))
    return whole_pairings(mission, mission.slots, best, accounts)


def _solve(
    mission: Mission, accounts: Accounts, most: Floats, deadline: float
) -> tuple[Floats, bool]:
    """Return the best pairings z found by the deadline, and whether every goal was met.

    z_sk ≥ 0 is what satellite s gives demand k:   Σ_{k at g} z_sk ≤ pool_sg
    """
    satellite, demand = np.nonzero(most >= 1)
    unit_bits = unit_for(most.max())
    builder = Builder()
    paired = builder.columns(most[satellite, demand] / unit_bits)
    pools = builder.rows(accounts.pools.ravel() / unit_bits).reshape(accounts.pools.shape)
    for end in mission.ends[demand].T:
        builder.add(pools[satellite, end], paired)
    goals = add_goals(builder, mission, accounts, most.sum(axis=0) / unit_bits, unit_bits)
    builder.add(goals.delivery_rows[demand], paired, -1.0)
    large = len(paired) > _SIMPLEX_COLUMNS
    x, finished = pursue_until(builder.build(), goals, deadline, crossover=large)
    best = np.zeros_like(most)
    # The solver may return 99.9999 for 100, which rounding down would spoil.
    best[satellite, demand] = x[paired].clip(0) * unit_bits + 0.01
    return best, finished


def pair_greedily(mission: Mission, accounts: Accounts, begun: Floats) -> Floats:
    """Return the pairings `begun` [satellites, demands], with whole bits added until no more fit.

    It needs no solver, and takes a time that the mission's size bounds, but need not be the best.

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
    """Return the highest floor, found by bisection, to which `_serve` can raise every demand."""
    low, high = already.min(), (already + _within_reach(mission, pools)).min()
    for _ in range(_BISECTIONS):
        floor = (low + high) / 2
        reached = already + _serve(mission, pools.copy(), floor - already).sum(axis=1)
        low, high = (floor, high) if reached.min() >= floor else (low, floor)
    return float(low)


def _serve(mission: Mission, pools: Floats, wanted: Floats) -> Floats:
    """Take and return what each demand wants [demands, satellites], least to spare first."""
    taken = np.zeros((len(wanted), pools.shape[1]))
    for demand in np.argsort(_within_reach(mission, pools) - wanted, kind="stable"):
        if wanted[demand] > 0:
            taken[demand] = _take(mission, pools, demand, np.ceil(wanted[demand]))
    return taken


def _within_reach(mission: Mission, pools: Floats) -> Floats:
    return np.array([pools[ends].min(axis=0).sum() for ends in mission.ends])


def _take(mission: Mission, pools: Floats, demand: int, bits: float) -> Floats:
    """Draw up to `bits` from `pools` [stations, satellites] in order, and return the parts."""
    ends = mission.ends[demand]
    taken: Floats = np.diff(np.minimum(pools[ends].min(axis=0).cumsum(), bits), prepend=0)
    pools[ends] -= taken
    return taken
