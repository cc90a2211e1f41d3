"""The key that each contact really made. It follows from the seed, so none of it need be kept."""

import hashlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from satlock_core.wire.messages import Slice

SAMPLE_BYTES = 8
_SAMPLE_EVERY_BYTES = 1024
_PAGE_BYTES = 16_384


class TrueBlock(NamedTuple):
    """The key of one contact, of which its satellite and its station each get a copy."""

    order: str
    satellite: str
    station: str
    time_ms: int
    bits: int
    station_bits: int
    """The length of the station's copy, which is whole bytes, and short only through a fault."""
    is_secret: bool = True
    """Its error rate was low enough for it to be used."""

    @property
    def shared_bits(self) -> int:
        """The number of its leading bits that may be used, and that both ends have."""
        return min(self.bits, self.station_bits) * self.is_secret


class TrueKey:
    """The source of all emulated key. Anyone who knows the seed can make the same."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self.blocks: dict[str, TrueBlock] = {}
        self.samples: set[bytes] = set()
        """Short runs of the key and of its hashes, by which a leak can be recognised."""

    def distil(self, block: TrueBlock) -> bytes:
        """Record a block, and return its bytes."""
        self.blocks[block.order] = block
        data = self.bytes_of(block.order, 0, -(-block.bits // 8))
        self.sample(data)
        return data

    def bytes_of(self, order: str, first: int, end: int) -> bytes:
        """Return a block's bytes from `first` up to `end`."""
        pages = range(first // _PAGE_BYTES, -(-end // _PAGE_BYTES))
        names = (f"{self._seed} {order} {page}".encode() for page in pages)
        data = b"".join(hashlib.shake_128(name).digest(_PAGE_BYTES) for name in names)
        return data[first % _PAGE_BYTES :][: end - first]

    def joined(self, slices: Iterable[Slice]) -> NDArray[np.uint8]:
        """Return the bits of some slices end to end, as an array of ones and zeros.

        This shares no code with a station's, so that the two can disagree.
        """
        runs = []
        for one in slices:
            first, skipped = divmod(one.offset_bits, 8)
            data = self.bytes_of(one.order, first, first + (skipped + one.bits + 7) // 8)
            runs.append(np.unpackbits(np.frombuffer(data, np.uint8))[skipped : skipped + one.bits])
        return np.concatenate(runs)

    def sample(self, key: bytes) -> None:
        """Remember enough of some key to know it, or its SHA-256, wherever it turns up."""
        if starts := range(0, len(key) - SAMPLE_BYTES + 1, _SAMPLE_EVERY_BYTES):
            self.samples.update(key[start : start + SAMPLE_BYTES] for start in starts)
            self.samples.add(hashlib.sha256(key).digest()[:SAMPLE_BYTES])
