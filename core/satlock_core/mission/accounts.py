"""Where key stands: what waits in each pool, and what each demand has received."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Bools, Floats
from satlock_core.mission.mission import Mission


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

    def copy(self) -> "Accounts":
        return Accounts(self.pools.copy(), self.delivered.copy())

    def credit(self, mission: Mission, satellite: int, target: int, bits: float) -> float:
        """Book what an option yielded. Returns the bits dropped because the pool was full."""
        if not mission.stored:
            self.delivered[target] += bits
            return 0.0
        kept = room_for(bits, self.pools[satellite, target], mission.rules.pool_capacity_bits)
        self.pools[satellite, target] += kept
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
        table = mission.options
        among = slice(None) if usable is None else usable
        if mission.stored:
            has_key = self.pools > 0
            has_key[table.satellites[among, 0], table.target[among]] = True
            possible = has_key[:, mission.ends].all(axis=2).any(axis=0)
        else:
            possible = np.bincount(table.target[among], minlength=len(mission.demands)) > 0
        reachable: Bools = possible | (self.delivered > 0)
        return reachable


def room_for(bits: float, level_bits: float, capacity_bits: int | None) -> float:
    """How many of `bits` fit into a pool."""
    return bits if capacity_bits is None else max(0, min(bits, capacity_bits - level_bits))
