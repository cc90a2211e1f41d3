"""When stored key is paired. The rules are the same for every policy."""

import math
from bisect import bisect_right

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.plan.plan import Plan
from satlock_core.solving.goals import add_goals, pursue, unit_for
from satlock_core.solving.linear_program import Builder


class Orders:
    """A plan's pairing orders. What the pools cannot cover stays owed until they can."""

    def __init__(self, plan: Plan, paired: Floats | None = None) -> None:
        """`paired` [satellites, demands] is what has been paired under this plan already."""
        self._plan = plan
        self._read = 0
        shape = (len(plan.mission.satellites), len(plan.mission.demands))
        self._owed = np.zeros(shape) if paired is None else -paired

    def due(self, slot: int, accounts: Accounts) -> list[Pairing]:
        """The pairings to make as `slot` begins, in whole bits. Confirm each with `settle`."""
        mission, orders = self._plan.mission, self._plan.pairings
        upto = bisect_right(orders, slot, lo=self._read, key=lambda order: order.slot)
        for order in orders[self._read : upto]:
            self._owed[order.satellite, order.demand] += order.bits
        self._read = upto
        if not upto:
            return []
        possible = np.minimum(self._owed, accounts.pools[:, mission.ends].min(axis=2))
        return _whole(mission, slot, possible, accounts)

    def settle(self, pairing: Pairing) -> None:
        self._owed[pairing.satellite, pairing.demand] -= pairing.bits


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
    return _whole(mission, mission.slots, best, accounts)


def _whole(mission: Mission, slot: int, wanted: Floats, accounts: Accounts) -> list[Pairing]:
    """`wanted` [satellites, demands] as pairings of whole bits that the pools can all cover."""
    places = np.argwhere(wanted >= 1).tolist()
    if not places:
        return []
    trial = accounts.copy()
    pairings = []
    for satellite, demand in places:
        pools = trial.pools[satellite, mission.ends[demand]]
        if bits := math.floor(min(wanted[satellite, demand], *pools)):
            pairings.append(Pairing(slot, satellite, demand, bits))
            trial.pair(mission, pairings[-1])
    return pairings
