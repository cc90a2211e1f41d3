"""A copy of a controller's state folder, taken while it runs, that knows it is a copy."""

import contextlib
import json
import shutil
import sqlite3
import tempfile
from pathlib import Path

from satlock_controller.storage.database import FILE_NAME, read_only_copy
from satlock_controller.storage.upload_folder import FOLDER_NAME
from satlock_core.errors import InputError
from satlock_core.files.writing import write_whole
from satlock_core.times import iso
from satlock_core.wire.alarms import Alarm


def back_up(state: Path, into: Path) -> None:
    """Write a state folder that a controller can start from, whole or not at all.

    The satellites will have moved on by then, so the copy trusts none of its pools.
    """
    if not (state / FILE_NAME).is_file():
        raise InputError(f"{state}: holds no {FILE_NAME}; give a controller's --state folder")
    if into.exists() and not (into.is_dir() and not any(into.iterdir())):
        raise InputError(f"{into} exists; give a new or an empty folder")
    if (state / FOLDER_NAME).resolve() in into.resolve().parents:
        raise InputError(f"{into}: the controller clears that folder; give one outside it")
    try:
        into.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=f".{into.name}.", dir=into.parent) as scratch:
            draft = Path(scratch, "state")
            draft.mkdir()
            # An upload that the ledger needs may come or go meanwhile, but cannot do both.
            _copy_uploads(state, draft)
            _copy_ledger(state, draft)
            _copy_uploads(state, draft)
            draft.replace(into)
    except (OSError, sqlite3.Error, shutil.Error) as error:
        raise InputError(f"{into}: the backup cannot be written ({error})") from None


def _copy_uploads(state: Path, draft: Path) -> None:
    for path in (state / FOLDER_NAME).glob("[!.]*"):
        copy = draft / FOLDER_NAME / path.name
        if not copy.exists():
            with contextlib.suppress(FileNotFoundError):
                write_whole(copy, path.read_bytes())


def _copy_ledger(state: Path, draft: Path) -> None:
    with (
        contextlib.closing(read_only_copy(state / FILE_NAME)) as ledger,
        contextlib.closing(sqlite3.connect(draft / FILE_NAME)) as copy,
    ):
        _mark_as_backup(ledger)
        ledger.backup(copy)


def _mark_as_backup(db: sqlite3.Connection) -> None:
    """Put every pool in doubt, and leave a notice for whoever starts from this ledger."""
    (time_ms,) = db.execute("SELECT IFNULL(MAX(time_ms), 0) FROM slots").fetchone()
    backup = f"a backup whose last slot is {iso(time_ms)}" if time_ms else "a backup of no slots"
    db.execute("UPDATE blocks SET doubted = 1 WHERE first_bit < end_bit")
    db.execute("DELETE FROM inventories")
    db.execute("REPLACE INTO marks VALUES ('claims', 'null')")
    db.execute(  # a station may have erased since what it then held
        "UPDATE consignments SET ready_bits = NULL, owes = 1 WHERE done_bits IS NULL "
        "AND delivery IN (SELECT id FROM numbered_deliveries "
        "WHERE paired_ms IS NOT NULL AND keep_bits IS NULL)"
    )
    db.execute("DELETE FROM mismatches WHERE cause = 'sum'")
    db.execute(
        "INSERT OR IGNORE INTO mismatches SELECT name, 'backup', ?, NULL, 0 FROM names "
        "WHERE kind = 'satellite' AND (EXISTS (SELECT 1 FROM pools) "
        "OR NOT EXISTS (SELECT 1 FROM orders WHERE relay = 'live'))",
        (json.dumps([f"the ledger is from {backup}"]),),
    )
    detail = f"the ledger is from {backup}; repeat any later upload, outage, cancel or ruling"
    db.execute(
        "REPLACE INTO notices VALUES (NULL, ?, ?, '', ?, NULL)", (time_ms, Alarm.RESTORED, detail)
    )
