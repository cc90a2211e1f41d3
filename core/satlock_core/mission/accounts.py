"""Where key stands: what waits in each pool, and what each demand has received."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from satlock_core.arrays import Bools, Floats
from satlock_core.mission.mission import Mission
from satlock_core.wire.messages import Pool

Bits = TypeVar("Bits", int, float)


class Pairing(NamedTuple):
    """As `slot` begins, give a demand `bits` from each of its two pools on one satellite."""

    slot: int
    satellite: int
    demand: int
    bits: float


@dataclass(frozen=True, eq=False)
class Accounts:
    pools: Floats
    """[satellites, stations] Bits on board. All zero under live relay."""
    delivered: Floats
    """[demands] Bits that count toward the objective."""

    @staticmethod
    def empty(mission: Mission) -> "Accounts":
        pools = np.zeros((len(mission.satellites), len(mission.stations)))
        return Accounts(pools, np.zeros(len(mission.demands)))

    @staticmethod
    def of(
        mission: Mission, pools: Iterable[Pool], delivered: Mapping[str, int] | None = None
    ) -> "Accounts":
        """From a controller's pools and deliveries by name, as far as they concern a mission."""
        accounts = Accounts.empty(mission)
        for pool in pools:
            satellite = mission.satellite_index.get(pool.satellite)
            if satellite is not None and pool.station in mission.relay.pooled_stations:
                accounts.pools[satellite, mission.target_index[pool.station]] = pool.left_bits
        accounts.delivered[:] = [(delivered or {}).get(name, 0) for name in mission.demand_names]
        return accounts

    def on_board(self, satellites: Bools) -> "Accounts":
        """A copy in which only these satellites hold key."""
        return Accounts(self.pools * satellites[:, None], self.delivered.copy())

    def copy(self) -> "Accounts":
        return Accounts(self.pools.copy(), self.delivered.copy())

    def credit(self, mission: Mission, satellite: int, target: int, bits: float) -> float:
        """Book what an option yielded. Returns the bits dropped because the pool was full."""
        held = mission.relay.yield_accounts(self)
        account = mission.relay.account_row[satellite], target
        kept = room_for(bits, held[account], mission.rules.pool_capacity_bits)
        held[account] += kept
        return bits - kept

    def pair(self, mission: Mission, pairing: Pairing) -> float:
        """Carry out as much of a pairing as its pools allow. Returns the bits delivered."""
        pools = self.pools[pairing.satellite]
        a, b = mission.demands[pairing.demand].ends
        bits = float(min(pairing.bits, pools[a], pools[b]))
        pools[a] -= bits
        pools[b] -= bits
        self.delivered[pairing.demand] += bits
        return bits

    def reachable(self, mission: Mission, usable: Bools | None = None) -> Bools:
        """[demands] Those that have key, or could get some from the `usable` options, or any."""
        table, relay = mission.options, mission.relay
        among = table.bits > 0 if usable is None else usable
        has_key = relay.yield_accounts(self) > 0
        has_key[relay.account_row[table.satellites[among, 0]], table.target[among]] = True
        possible = has_key[:, relay.demand_targets].all(axis=2).any(axis=0)
        reachable: Bools = possible | (self.delivered > 0)
        return reachable


def room_for(bits: Bits, level_bits: Bits, capacity_bits: int | None) -> Bits:
    """How many of `bits` fit into a pool."""
    return bits if capacity_bits is None else max(0, min(bits, capacity_bits - level_bits))
