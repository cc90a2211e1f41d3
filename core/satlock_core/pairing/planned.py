"""The pairing rule that carries out a plan's orders."""

import math

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.plan.plan import Plan


class Orders:
    """A plan's pairing orders. What the pools cannot cover stays owed until they can."""

    def __init__(self, plan: Plan, paired: Floats | None = None) -> None:
        """Start with `paired` [satellites, demands] already paired under this plan."""
        self._plan = plan
        self._read = 0
        shape = (len(plan.mission.satellites), len(plan.mission.demands))
        self._owed = np.zeros(shape) if paired is None else -paired

    def due(self, slot: int, accounts: Accounts) -> list[Pairing]:
        """Return what is owed by `slot`, as far as the pools of satellites in view cover it."""
        mission, orders = self._plan.mission, self._plan.pairings
        while self._read < len(orders) and (order := orders[self._read]).slot <= slot:
            self._owed[order.satellite, order.demand] += order.bits
            self._read += 1
        if not self._read:
            return []
        accounts = accounts.in_view(mission, slot)
        ends = accounts.pools.take(mission.ends, axis=1)
        possible = np.minimum(self._owed, np.minimum(ends[..., 0], ends[..., 1]))
        return whole_pairings(mission, slot, possible, accounts)

    def bring_forward(self, slot: int, accounts: Accounts) -> list[Pairing]:
        """Return as much of all the plan's remaining pairings as the key on board allows.

        This is for a plan that takes over from one that has not ended, and ends later. That one
        never reaches its closing pairing, so key would wait for an end that keeps moving.
        Confirm each with `settle`; it then counts toward the orders that fall due later.
        """
        mission, remaining = self._plan.mission, self._owed.copy()
        for order in self._plan.pairings[self._read :]:
            remaining[order.satellite, order.demand] += order.bits
        wanted = _shared_out(mission, remaining.clip(0), accounts)
        return whole_pairings(mission, slot, wanted, accounts)

    def settle(self, pairing: Pairing) -> None:
        self._owed[pairing.satellite, pairing.demand] -= pairing.bits


def _shared_out(mission: Mission, wanted: Floats, accounts: Accounts) -> Floats:
    """Return what the pools cover of `wanted` [satellites, demands].

    Demands below their minimum go first, and under max-min those with least; equals share a pool in
    proportion. A share of one pool stays set aside while the other is too low to match it.
    """
    level_bits = accounts.delivered * mission.objective.raises_floor
    ranks = np.unique(level_bits, return_inverse=True)[1]
    ranks += len(ranks) * (accounts.delivered >= mission.min_bits)
    given, left = np.zeros_like(wanted), accounts.pools.clip(0)
    for rank in np.unique(ranks):
        equals = np.flatnonzero(ranks == rank)
        stations = np.unique(mission.ends[equals])
        ends = np.searchsorted(stations, mission.ends[equals])
        asked = wanted[:, equals] @ np.eye(len(stations))[ends].sum(axis=1)
        set_aside = np.minimum(left[:, stations], asked)
        left[:, stations] -= set_aside
        covered = set_aside / np.maximum(asked, 1e-9)
        given[:, equals] = wanted[:, equals] * covered[:, ends].min(axis=2)
    return given + 1e-6  # 99.9999999 must not be rounded down to 99


def whole_pairings(
    mission: Mission, slot: int, wanted: Floats, accounts: Accounts
) -> list[Pairing]:
    """Return `wanted` [satellites, demands] as pairings of whole bits that the pools all cover."""
    satellites, demands = (wanted >= 1).nonzero()
    left: dict[int, list[float]] = {}
    pairings = []
    for satellite, demand in zip(satellites.tolist(), demands.tolist(), strict=True):
        if satellite not in left:
            left[satellite] = accounts.pools[satellite].tolist()
        pools, (a, b) = left[satellite], mission.demands[demand].ends
        if bits := math.floor(min(wanted.item(satellite, demand), pools[a], pools[b])):
            pairings.append(Pairing(slot, satellite, demand, bits))
            pools[a] -= bits
            pools[b] -= bits
    return pairings
