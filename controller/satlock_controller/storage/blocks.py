"""The blocks that make up the pools of terminals which take deliveries, and what is left of each.

Slices are cut from a block's front, and what cannot be used comes off its back. So what is left is
always one run of bits, and a bit that has been cut is never offered again.
"""

from collections.abc import Iterable
from typing import NamedTuple

from satlock_controller.storage.database import Database
from satlock_controller.storage.schema import insert
from satlock_core.contacts.spans import Span
from satlock_core.wire.messages import Slice

_HAS_BITS = "first_bit < end_bit"


class Block(NamedTuple):
    id: str
    """A block is named by the id of the order that made it."""
    satellite: str
    station: str
    time_ms: int
    first_bit: int
    end_bit: int
    doubted: bool = False
    """The terminal may not have this block, so nothing is cut from it."""
    adopted: bool = False
    """This block entered its pool from an inventory, so its report adds nothing."""
    sequence: int | None = None
    """Blocks are numbered in the order in which they entered the ledger."""

    @property
    def span(self) -> Span:
        return self.first_bit, self.end_bit

    @property
    def left_bits(self) -> int:
        return self.end_bit - self.first_bit

    def ending_at(self, end_bit: int) -> "Block":
        """Return the block with another end, which cannot fall among the bits already cut."""
        return self._replace(end_bit=max(self.first_bit, end_bit))


class BlockTable:
    def __init__(self, database: Database) -> None:
        self._db = database

    def named(self, order: str) -> Block | None:
        return next(iter(self._where("id = ?", order)), None)

    def of(self, satellite: str) -> list[Block]:
        return self._where("satellite = ?", satellite)

    def last_sequence(self) -> int:
        return int(self._db.read("SELECT IFNULL(MAX(sequence), 0) FROM blocks").fetchone()[0])

    def left_bits(self, satellite: str, station: str) -> int:
        """Return the bits that are left in a pool's blocks, whether doubted or not."""
        return sum(block.left_bits for block in self._in_pool(satellite, station))

    def usable_bits(self, satellite: str, station: str) -> int:
        """Return the bits that can be cut from a pool's blocks."""
        return sum(one.left_bits for one in self._in_pool(satellite, station) if not one.doubted)

    def save(self, *blocks: Block) -> None:
        with self._db.writing() as db:
            insert(db, "blocks", blocks)

    def forget(self, blocks: Iterable[Block]) -> None:
        if ids := [(block.id,) for block in blocks]:
            with self._db.writing() as db:
                db.executemany("DELETE FROM blocks WHERE id = ?", ids)

    def cut(self, satellite: str, station: str, bits: int) -> list[Slice]:
        """Take up to `bits` from a pool's oldest blocks, and return them as slices."""
        slices = []
        for block in self._in_pool(satellite, station):
            if bits and not block.doubted:
                taken = min(bits, block.left_bits)
                slices.append(Slice(order=block.id, offset_bits=block.first_bit, bits=taken))
                self.save(block._replace(first_bit=block.first_bit + taken))
                bits -= taken
        return slices

    def trim(self, satellite: str, station: str, bits: int) -> None:
        """Take `bits` off the backs of a pool's newest blocks."""
        for block in reversed(self._in_pool(satellite, station)):
            if taken := min(bits, block.left_bits):
                self.save(block.ending_at(block.end_bit - taken))
                bits -= taken

    def _in_pool(self, satellite: str, station: str) -> list[Block]:
        pool = f"satellite = ? AND station = ? AND {_HAS_BITS} ORDER BY time_ms"
        return self._where(pool, satellite, station)

    def _where(self, condition: str, *values: object) -> list[Block]:
        rows = self._db.read(f"SELECT * FROM blocks WHERE {condition}", *values)
        return list(map(Block._make, rows))
