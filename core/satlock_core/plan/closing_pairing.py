"""Pairing what is left at a plan's end. The rule is the same for every policy."""

import numpy as np

from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.plan.pairing import whole_pairings
from satlock_core.solving.goals import add_goals, pursue, unit_for
from satlock_core.solving.linear_program import Builder


def closing_pairings(mission: Mission, accounts: Accounts) -> list[Pairing]:
    """Pair what is left at a plan's end, as well as the mission's objective allows.

    z_sk ≥ 0 is what satellite s gives demand k:   Σ_{k at g} z_sk ≤ pool_sg
    """
    most = accounts.pools[:, mission.ends].min(axis=2)
    satellite, demand = np.nonzero(most >= 1)
    if not len(demand):
        return []
    unit_bits = unit_for(most.max())
    builder = Builder()
    paired = builder.columns(most[satellite, demand] / unit_bits)
    pools = builder.rows(accounts.pools.ravel() / unit_bits).reshape(accounts.pools.shape)
    for end in mission.ends[demand].T:
        builder.add(pools[satellite, end], paired)
    goals = add_goals(builder, mission, accounts, most.sum(axis=0) / unit_bits, unit_bits)
    builder.add(goals.delivery_rows[demand], paired, -1.0)
    best = np.zeros_like(most)
    # The solver may return 99.9999 for 100, which rounding down would spoil.
    best[satellite, demand] = pursue(builder.build(), goals)[paired] * unit_bits + 0.01
    return whole_pairings(mission, mission.slots, best, accounts)
