"""A station's durable records, in one SQLite file. They say which bits are used, and hold none."""

import contextlib
import json
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from satlock_core.contacts.spans import Spans, covered
from satlock_core.errors import InputError
from satlock_core.files.failures import database_error
from satlock_core.files.reserve import Reserve
from satlock_core.wire.bits import span_of
from satlock_core.wire.messages import Consignment, Slice

FILE_NAME = "station.sqlite"
FORMAT = 2
"""Format 2 has the same tables. An older release would ignore its outages, so must refuse it."""

_SCHEMA = (
    "CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID",
    """CREATE TABLE blocks (
        id TEXT PRIMARY KEY, bits INTEGER, used TEXT NOT NULL, unused_bits INTEGER NOT NULL
    ) WITHOUT ROWID""",
    "CREATE INDEX held ON blocks (id) WHERE unused_bits > 0",
    "CREATE TABLE unerased (id TEXT PRIMARY KEY) WITHOUT ROWID",
    """CREATE TABLE deliveries (
        satellite TEXT, number INTEGER, demand TEXT NOT NULL, slices TEXT NOT NULL,
        bits INTEGER NOT NULL, PRIMARY KEY (satellite, number)
    ) WITHOUT ROWID""",
    f"PRAGMA user_version = {FORMAT}",
)


class Block(NamedTuple):
    """What is known of a block. Bits of it can be used up before it has come."""

    order: str
    bits: int | None = None
    """The length that it had when it came, or None if it has not come."""
    used: Spans = ()

    @property
    def used_bits(self) -> int:
        """The number of bits that are used, as far as they lie within the block."""
        return sum(max(0, min(end, self.bits or 0) - start) for start, end in self.used)

    @property
    def unused_bits(self) -> int:
        return (self.bits or 0) - self.used_bits

    def using(self, one: Slice) -> "Block":
        return self._replace(used=covered((*self.used, span_of(one))))


class Records:
    """The station's database. Nothing is cached, so a write that fails leaves nothing to undo."""

    def __init__(self, folder: Path, station: str) -> None:
        path = folder / FILE_NAME
        try:
            with contextlib.ExitStack() as stack:
                folder.mkdir(0o700, parents=True, exist_ok=True)
                self._db = sqlite3.connect(path, 1, isolation_level=None)
                stack.callback(self._db.close)
                self._open(path, station)
                stack.pop_all()
        except (OSError, sqlite3.OperationalError) as error:
            raise database_error(path, error) from None
        except sqlite3.Error as error:
            raise InputError(
                f"{path}: the station's records are damaged ({error}); move the folder aside, "
                "and start again with an empty one"
            ) from None
        self.reserve = Reserve(folder)

    def close(self) -> None:
        self._db.close()

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Open a transaction, which is on disk when the block ends."""
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    def fact(self, name: str) -> Any:
        """Return the value that was last kept under a name, or None."""
        row = self._db.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()
        return json.loads(row[0]) if row else None

    def keep(self, name: str, value: object) -> None:
        self._db.execute("REPLACE INTO facts VALUES (?, ?)", (name, json.dumps(value)))

    def try_to_keep(self, name: str, value: object) -> bool:
        """Keep a value unless it is kept already, and return False if the disk will not take it."""
        try:
            if json.dumps(self.fact(name)) != json.dumps(value):
                with self.writing():
                    self.keep(name, value)
        except sqlite3.Error:
            return False
        return True

    def block(self, order: str) -> Block:
        row = self._db.execute("SELECT id, bits, used FROM blocks WHERE id = ?", (order,))
        return next(_blocks(row), Block(order))

    def held_blocks(self) -> list[Block]:
        """Return the blocks that have come, and still have unused bits."""
        query = "SELECT id, bits, used FROM blocks WHERE unused_bits > 0 ORDER BY id"
        return list(_blocks(self._db.execute(query)))

    def unerased_blocks(self) -> list[Block]:
        """Return the blocks whose files may still hold bits that are recorded as used."""
        query = "SELECT id, bits, used FROM unerased CROSS JOIN blocks USING (id)"
        return list(_blocks(self._db.execute(query)))

    def keep_block(self, block: Block) -> None:
        row = block.order, block.bits, json.dumps(block.used), block.unused_bits
        self._db.execute("REPLACE INTO blocks VALUES (?, ?, ?, ?)", row)
        if block.bits is not None and (block.used_bits or not block.bits):
            self._db.execute("REPLACE INTO unerased VALUES (?)", (block.order,))

    def note_erased(self, block: Block) -> None:
        self._db.execute("DELETE FROM unerased WHERE id = ?", (block.order,))

    def released_bits(self, consignment: Consignment) -> int | None:
        """Return the bits released under a consignment's number, or None if that number is new.

        If the number was used for other slices, none were released for this consignment.
        """
        query = "SELECT slices, bits FROM deliveries WHERE satellite = ? AND number = ?"
        row = self._db.execute(query, (consignment.satellite, consignment.number)).fetchone()
        if row is None:
            return None
        return int(row[1]) if row[0] == _as_text(consignment.slices) else 0

    def has_done(self, consignment: Consignment) -> bool:
        """Return whether this very delivery is done, with the same number and the same slices."""
        query = "SELECT 1 FROM deliveries WHERE satellite = ? AND number = ? AND slices = ?"
        values = consignment.satellite, consignment.number, _as_text(consignment.slices)
        return self._db.execute(query, values).fetchone() is not None

    def keep_delivery(self, consignment: Consignment, bits: int) -> None:
        row = (
            consignment.satellite,
            consignment.number,
            consignment.demand,
            _as_text(consignment.slices),
            bits,
        )
        self._db.execute("INSERT INTO deliveries VALUES (?, ?, ?, ?, ?)", row)

    def last_numbers(self) -> dict[str, int]:
        query = "SELECT satellite, max(number) FROM deliveries GROUP BY satellite"
        return dict(self._db.execute(query))

    def _open(self, path: Path, station: str) -> None:
        # Only with EXTRA does a commit that deletes its journal survive a power cut.
        self._db.execute("PRAGMA synchronous = EXTRA")
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if not version:
            with self.writing():
                for statement in _SCHEMA:
                    self._db.execute(statement)
                self.keep("station", station)
        elif version > FORMAT:
            raise InputError(
                f"{path}: has format {version}, and this SATLOCK reads {FORMAT}; upgrade SATLOCK"
            )
        (finding,) = self._db.execute("PRAGMA quick_check(1)").fetchone()
        if finding != "ok":
            raise sqlite3.DatabaseError(" ".join(finding.split())[:100])
        if (owner := self.fact("station")) != station:
            raise InputError(
                f"{path.parent}: holds the state of the station {owner!r}, not of {station!r}; "
                "give each station its own --state"
            )
        if version == 1:
            self._db.execute(f"PRAGMA user_version = {FORMAT}")


def _blocks(rows: Iterable[tuple[str, int | None, str]]) -> Iterator[Block]:
    for order, bits, used in rows:
        yield Block(order, bits, tuple((start, end) for start, end in json.loads(used)))


def _as_text(slices: Iterable[Slice]) -> str:
    return json.dumps([(one.order, one.offset_bits, one.bits) for one in slices])
