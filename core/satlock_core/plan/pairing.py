"""When stored key is paired. The rules are the same for every policy."""

import math
from bisect import bisect_right

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.plan.plan import Plan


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
        return whole_pairings(mission, slot, possible, accounts)

    def settle(self, pairing: Pairing) -> None:
        self._owed[pairing.satellite, pairing.demand] -= pairing.bits


def whole_pairings(
    mission: Mission, slot: int, wanted: Floats, accounts: Accounts
) -> list[Pairing]:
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
