"""The ledger's SQLite file, opened whatever state it is in and written durably."""

import contextlib
import fcntl
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from satlock_controller.storage.schema import migrate, version_of
from satlock_controller.storage.upload_folder import FOLDER_NAME, holds_plans
from satlock_core.errors import InputError, SatlockError
from satlock_core.files.failures import database_error, may_pass
from satlock_core.files.reserve import Reserve

FILE_NAME = "ledger.sqlite"
_RESTORE = "restore the folder from a backup, or move it away to start again from zero"


class NotDurable(Exception):
    """A write failed, and nothing of it was kept."""


class Database:
    """The connection to a ledger, which locks other controllers out of its folder.

    While the disk takes no writes, a copy in memory answers, and each write tries it again.
    """

    def __init__(self, folder: Path) -> None:
        self._path = path = folder / FILE_NAME
        self.unwritable = ""
        """The reason that the copy in memory is in use, or an empty string."""
        with contextlib.ExitStack() as self._opened:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                lock = os.open(folder / "lock", os.O_RDONLY | os.O_CREAT, 0o644)
                self._opened.callback(os.close, lock)
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._db = self._open()
            except BlockingIOError:
                raise SatlockError(f"{folder}: another controller is using this folder") from None
            except (OSError, sqlite3.OperationalError) as error:
                raise database_error(path, error) from None
            except sqlite3.Error as error:
                raise damaged(path, error) from None
            self._opened = self._opened.pop_all()
        self.reserve = Reserve(folder)

    def close(self) -> None:
        self._db.close()
        self._opened.close()

    @property
    def changes(self) -> int:
        """A count that differs after any row has been written."""
        return self._db.total_changes

    def read(self, query: str, *values: object) -> sqlite3.Cursor:
        return self._db.execute(query, values)

    @contextlib.contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """Open a transaction, which is on disk when the outermost of these blocks ends."""
        if self._db.in_transaction:
            yield self._db
            return
        try:
            if self.unwritable:
                copy, self._db, self.unwritable = self._db, _connect(self._path), ""
                copy.close()
            with self._db:
                self._db.execute("BEGIN IMMEDIATE")
                yield self._db
        except sqlite3.Error as error:
            raise NotDurable(str(error)) from None

    def _open(self) -> sqlite3.Connection:
        path = self._path
        if not (path.exists() and path.stat().st_size):
            if holds_plans(path.with_name(FOLDER_NAME)):
                raise InputError(
                    f"{path}: is missing or empty, although plans are stored beside it; {_RESTORE}"
                )
            return _connect(path)
        try:
            return _connect(path)
        except sqlite3.OperationalError as error:
            self.unwritable = str(error)
            return _copy_without_writing(path)


def damaged(path: Path, cause: Exception) -> SatlockError:
    """Return the error that tells an operator what to do about a ledger that cannot be read."""
    if may_pass(cause):
        return database_error(path, cause)
    return InputError(f"{path}: the ledger is damaged ({cause}); {_RESTORE}")


def read_only_copy(path: Path) -> sqlite3.Connection:
    """Return a copy in memory of a ledger in any format. Its controller may be running."""
    try:
        try:
            return _copy(path, "mode=ro")
        except sqlite3.OperationalError:
            return _copy_without_writing(path)
    except sqlite3.Error as error:
        raise InputError(
            f"{path}: not a controller's ledger ({error}); give a run's folder or a --state folder"
        ) from None


def _connect(path: Path) -> sqlite3.Connection:
    with contextlib.ExitStack() as stack:
        db = stack.enter_context(contextlib.closing(sqlite3.connect(path, 1, isolation_level=None)))
        if version_of(db, path) or holds_plans(path.with_name(FOLDER_NAME)):
            _check(db, path)
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        migrate(db, path)
        stack.pop_all()
    return db


def _copy_without_writing(path: Path) -> sqlite3.Connection:
    """Return a copy in memory of a ledger whose disk takes no writes.

    Shared access needs room for an index file. A reader that locks others out does not.
    """
    log = path.with_name(f"{path.name}-wal")
    if log.exists() and log.stat().st_size:
        return _copy(path, "mode=rw", "PRAGMA locking_mode = EXCLUSIVE")
    return _copy(path, "immutable=1")


def _copy(path: Path, mode: str, setting: str = "") -> sqlite3.Connection:
    copy = sqlite3.connect(":memory:", isolation_level=None)
    with contextlib.closing(sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)) as db:
        db.execute(setting)
        _check(db, path)
        db.backup(copy)
    migrate(copy, path)
    return copy


def _check(db: sqlite3.Connection, path: Path) -> None:
    if not version_of(db, path):
        raise sqlite3.DatabaseError("it has no tables")
    (finding,) = db.execute("PRAGMA quick_check(1)").fetchone()
    if finding != "ok":
        raise sqlite3.DatabaseError(" ".join(finding.split())[:100])
