"""Where key stands: what waits in each pool, and what each demand has received."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from satlock_core.arrays import Bools, Floats
from satlock_core.mission.mission import Mission
from satlock_core.times import DAY_MS
from satlock_core.wire.messages import Pool, StockStatus

Bits = TypeVar("Bits", int, float)


class Pairing(NamedTuple):
    """An order to give a demand `bits` from each of its pools on a satellite, as `slot` begins."""

    slot: int
    satellite: int
    demand: int
    bits: float


@dataclass(frozen=True, eq=False)
class Accounts:
    pools: Floats
    """[satellites, stations] The bits on board, which are all zero under live relay."""
    delivered: Floats
    """[demands] Bits that count toward the objective."""
    stock: Floats = field(default_factory=lambda: np.zeros(0))
    """[demands] Bits that the users hold, or empty if no demand has a use. Since it drains with
    time, it is set for one moment, and `pair` and `credit` leave it alone."""

    @staticmethod
    def empty(mission: Mission) -> "Accounts":
        pools = np.zeros((len(mission.satellites), len(mission.stations)))
        stock = [demand.stock_bits for demand in mission.demands] if mission.has_use else []
        return Accounts(pools, np.zeros(len(mission.demands)), np.array(stock, dtype=float))

    @staticmethod
    def of(
        mission: Mission,
        pools: Iterable[Pool],
        delivered: Mapping[str, int] | None = None,
        stocks: Iterable[StockStatus] = (),
        time_ms: int | None = None,
    ) -> "Accounts":
        """Return the accounts that a controller's pools and deliveries, by name, give a mission.

        Its `stocks` are carried to `time_ms`, or to the mission's start, with no more deliveries.
        """
        accounts = Accounts.empty(mission)
        for pool in pools:
            satellite = mission.satellite_index.get(pool.satellite)
            if satellite is not None and pool.station in mission.relay.pooled_stations:
                usable_bits = pool.left_bits - pool.doubted_bits
                accounts.pools[satellite, mission.target_index[pool.station]] = usable_bits
        accounts.delivered[:] = [(delivered or {}).get(name, 0) for name in mission.demand_names]
        for one in stocks if mission.has_use else ():
            if one.demand in mission.demand_names:
                days = ((mission.start_ms if time_ms is None else time_ms) - one.time_ms) / DAY_MS
                bits = one.planning_bits
                used = one.use_bits_per_day * days if bits else 0
                accounts.stock[mission.demand_names.index(one.demand)] = max(0, round(bits - used))
        return accounts

    def on_board(self, satellites: Bools) -> "Accounts":
        """Return a copy in which only these satellites hold key."""
        return Accounts(self.pools * satellites[:, None], self.delivered.copy(), self.stock.copy())

    def copy(self) -> "Accounts":
        return Accounts(self.pools.copy(), self.delivered.copy(), self.stock.copy())

    def credit(self, mission: Mission, satellite: int, target: int, bits: float) -> float:
        """Book what an option yielded, and return the bits dropped because the pool was full."""
        held = mission.relay.yield_accounts(self)
        account = mission.relay.account_row[satellite], target
        kept = room_for(bits, held[account], mission.rules.pool_capacity_bits)
        held[account] += kept
        return bits - kept

    def pair(self, mission: Mission, pairing: Pairing) -> float:
        """Carry out as much of a pairing as its pools allow, and return the bits delivered."""
        pools = self.pools[pairing.satellite]
        a, b = mission.demands[pairing.demand].ends
        bits = float(min(pairing.bits, pools.item(a), pools.item(b)))
        pools[a] -= bits
        pools[b] -= bits
        self.delivered[pairing.demand] += bits
        return bits

    def reachable(self, mission: Mission, usable: Bools | None = None) -> Bools:
        """Return which demands [demands] have key, or could get some from the `usable` options.

        By default every option that gives key is usable.
        """
        table, relay = mission.options, mission.relay
        among = table.bits > 0 if usable is None else usable
        has_key = relay.yield_accounts(self) > 0
        has_key[relay.account_row[table.satellites[among, 0]], table.target[among]] = True
        possible = has_key[:, relay.demand_targets].all(axis=2).any(axis=0)
        reachable: Bools = possible | (self.delivered > 0)
        return reachable

    def levelled(self, mission: Mission) -> Bools:
        """Return the demands [demands] of which the objective raises the worst, if it raises any.

        One that can get no key is left out, since it would hold the floor at zero.
        """
        if mission.objective.raises_floor:
            return self.reachable(mission)
        return np.zeros(len(mission.demands), dtype=bool)

    def in_view(self, mission: Mission, slot: int) -> "Accounts":
        """Return the accounts without the key of satellites that cannot be told to pair now."""
        coverage = mission.coverage
        return self.on_board(coverage.in_view(slot)) if coverage.has_gaps else self


def room_for(bits: Bits, level_bits: Bits, capacity_bits: int | None) -> Bits:
    """Return how many of `bits` fit into a pool."""
    return bits if capacity_bits is None else max(0, min(bits, capacity_bits - level_bits))
