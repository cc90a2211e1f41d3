"""The key that the terminals really hold, whatever the controller has heard of it."""

import copy
from collections import Counter
from collections.abc import Iterable

from satlock_core.wire.messages import Pool

PoolName = tuple[str, str]
"""A pool is named by its satellite and its station."""


class KeyStore:
    """Key enters a pool as its link ends, and leaves when its pairing is ordered."""

    def __init__(self, opening: Iterable[Pool], capacity_bits: int | None) -> None:
        self._capacity_bits = capacity_bits
        self.left: Counter[PoolName] = Counter()
        self.paired: Counter[PoolName] = Counter()
        self.dropped: Counter[PoolName] = Counter()
        self.correct((), opening)

    def copy(self) -> "KeyStore":
        return copy.deepcopy(self)

    def add(self, pool: PoolName, bits: int) -> None:
        room = bits if self._capacity_bits is None else self._capacity_bits - self.left[pool]
        kept = max(0, min(bits, room))
        self.left[pool] += kept
        self.dropped[pool] += bits - kept

    def write_off(self, pool: PoolName, bits: int) -> None:
        """Give up bits that the terminal holds, and its station lacks."""
        self.left[pool] -= bits
        self.dropped[pool] += bits

    def remove(self, pool: PoolName, bits: int) -> None:
        """Take back a block that was added, since a restored ledger will not count its report."""
        self.left[pool] -= bits

    def correct(self, before: Iterable[Pool], after: Iterable[Pool]) -> None:
        """Change the pools as an operator's word has changed the ledger's."""
        for pools, sign in (before, -1), (after, 1):
            for pool in pools:
                name = pool.satellite, pool.station
                self.left[name] += sign * pool.left_bits
                self.paired[name] += sign * pool.paired_bits
                self.dropped[name] += sign * pool.dropped_bits

    def take(self, pool: PoolName, bits: int) -> int:
        """Take bits from a pool for a pairing, and return how many of them it did not have."""
        lacking = max(0, bits - self.left[pool])
        self.left[pool] -= bits - lacking
        self.paired[pool] += bits
        return lacking
