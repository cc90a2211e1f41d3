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

    def bring_forward(self, slot: int, accounts: Accounts) -> list[Pairing]:
        """As much of all the plan's remaining pairings as the key on board allows, in proportion.

        This is for a plan that takes over from one that has not ended, and ends later. That one
        never reaches its closing pairing, so key would wait for an end that keeps moving.
        Confirm each with `settle`; it then counts toward the orders that fall due later.
        """
        mission, remaining = self._plan.mission, self._owed.copy()
        for order in self._plan.pairings[self._read :]:
            remaining[order.satellite, order.demand] += order.bits
        wanted = in_proportion(mission, np.maximum(remaining, 0), accounts.pools)
        return whole_pairings(mission, slot, wanted, accounts)

    def settle(self, pairing: Pairing) -> None:
        self._owed[pairing.satellite, pairing.demand] -= pairing.bits


def in_proportion(mission: Mission, wanted: Floats, pools: Floats) -> Floats:
    """[satellites, demands] Raise all of `wanted` by the same fraction, each until it is met or
    one of its pools is empty. Every round empties a pool on each satellite, or finishes it.
    """
    draws = np.zeros((len(mission.demands), len(mission.stations)))
    np.put_along_axis(draws, mission.ends, 1.0, axis=1)
    given, left, unmet = np.zeros_like(wanted), pools.copy(), wanted.copy()
    for _ in mission.stations:
        unmet[left[:, mission.ends].min(axis=2) < 0.5] = 0
        if not unmet.any():
            break
        asked = unmet @ draws
        covered = np.divide(left, asked, out=np.ones_like(left), where=asked > left.clip(0))
        step = unmet * covered.min(axis=1, keepdims=True)
        given, left, unmet = given + step, left - step @ draws, unmet - step
    return given + 1e-6 * (given > 0)  # 99.9999999 must not be rounded down to 99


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
