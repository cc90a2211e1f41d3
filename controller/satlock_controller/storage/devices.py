"""What the ledger knows of devices: which take deliveries, and whose key differs from its own."""

import json
from typing import Literal, NamedTuple

from satlock_controller.storage.database import Database
from satlock_core.wire.messages import Inventory

Cause = Literal["inventory", "sum", "backup"]


class Mismatch(NamedTuple):
    """The reason that a satellite's books wait for an operator."""

    cause: Cause
    differences: tuple[str, ...]
    sum_bits: int | None = None
    """The last sum of a terminal without deliveries."""
    in_bits: int = 0
    """All the key that had entered its pools when that sum was first wrong."""


class KeptInventory(NamedTuple):
    """A terminal's last inventory, with what the ledger held when it came."""

    inventory: Inventory
    time_ms: int
    newest_block: int
    """The sequence of the newest block when it was asked for. It need list no later one."""
    unbooked_bits: dict[str, int]
    """By demand, how much more the terminal had made than the ledger knew."""


class Devices:
    def __init__(self, database: Database) -> None:
        self._db = database
        self._takers = set(database.read("SELECT kind, name FROM takers"))

    def takes_deliveries(self, kind: str, name: str) -> bool:
        return (kind, name) in self._takers

    def set_takes_deliveries(self, kind: str, name: str, *, takes: bool) -> None:
        add, remove = (
            "INSERT INTO takers VALUES (?, ?)",
            "DELETE FROM takers WHERE kind = ? AND name = ?",
        )
        with self._db.writing() as db:
            db.execute(add if takes else remove, (kind, name))
        (self._takers.add if takes else self._takers.discard)((kind, name))

    def last_number(self, satellite: str) -> int:
        """Return the highest number that a satellite's deliveries are known to have had."""
        query = "SELECT number FROM last_numbers WHERE satellite = ?"
        return int((self._db.read(query, satellite).fetchone() or (0,))[0])

    def keep_last_number(self, satellite: str, number: int) -> None:
        with self._db.writing() as db:
            db.execute("REPLACE INTO last_numbers VALUES (?, ?)", (satellite, number))

    def inventory(self, satellite: str) -> KeptInventory | None:
        query = (
            "SELECT inventory, time_ms, newest_block, unbooked FROM inventories WHERE satellite = ?"
        )
        if not (row := self._db.read(query, satellite).fetchone()):
            return None
        inventory, time_ms, newest_block, unbooked = row
        return KeptInventory(
            Inventory.model_validate_json(inventory), time_ms, newest_block, json.loads(unbooked)
        )

    def keep_inventory(self, kept: KeptInventory) -> None:
        inventory, time_ms, newest_block, unbooked = kept
        row = inventory.model_dump_json(), time_ms, newest_block, json.dumps(unbooked)
        with self._db.writing() as db:
            query = "REPLACE INTO inventories VALUES (?, ?, ?, ?, ?)"
            db.execute(query, (inventory.satellite, *row))

    def drop_inventory(self, satellite: str) -> None:
        with self._db.writing() as db:
            db.execute("DELETE FROM inventories WHERE satellite = ?", (satellite,))

    def mismatches(self) -> dict[str, Mismatch]:
        rows = self._db.read("SELECT * FROM mismatches")
        return {
            satellite: Mismatch(cause, tuple(json.loads(differences)), *sums)
            for satellite, cause, differences, *sums in rows
        }

    def keep_mismatch(self, satellite: str, mismatch: Mismatch) -> None:
        cause, differences, *sums = mismatch
        with self._db.writing() as db:
            query = "REPLACE INTO mismatches VALUES (?, ?, ?, ?, ?)"
            db.execute(query, (satellite, cause, json.dumps(differences), *sums))

    def clear_mismatch(self, satellite: str) -> None:
        with self._db.writing() as db:
            db.execute("DELETE FROM mismatches WHERE satellite = ?", (satellite,))
