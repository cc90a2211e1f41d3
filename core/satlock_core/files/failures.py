"""Telling a failure of the system that may pass by itself from one that only new input can mend.

The first exits 1 and the second 2, and systemd starts a process again only after the first.
"""

import errno
import os
import sqlite3
from pathlib import Path

from satlock_core.errors import InputError, SatlockError

_DISK = errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.EBUSY
_EXHAUSTED = errno.ENOMEM, errno.ENOBUFS, errno.EMFILE, errno.ENFILE, errno.EAGAIN
# ZeroMQ gives ENODEV for an interface that is not up yet.
_NETWORK = errno.EADDRINUSE, errno.EADDRNOTAVAIL, errno.ENODEV, errno.ENETDOWN
_SQLITE = sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED


def may_pass(cause: Exception) -> bool:
    """Return whether the same call could succeed later, after an OS, ZeroMQ or SQLite error."""
    if code := getattr(cause, "sqlite_errorcode", 0):
        return code & 0xFF in _SQLITE  # the higher bits only add detail
    return getattr(cause, "errno", None) in (*_DISK, *_EXHAUSTED, *_NETWORK)


def error_for(cause: Exception, message: str) -> SatlockError:
    """Return an InputError with this message, or a plain SatlockError if the cause may pass."""
    return SatlockError(message) if may_pass(cause) else InputError(message)


def describe(cause: OSError) -> str:
    """Return the system's words for an error, after the name of its file if it has one."""
    place = f"{os.fsdecode(cause.filename)}: " if cause.filename else ""
    return f"{place}{cause.strerror or cause}"


def folder_error(folder: object, cause: OSError) -> SatlockError:
    return error_for(cause, f"{folder}: cannot be used as a folder ({cause.strerror})")


def database_error(path: Path, cause: Exception) -> SatlockError:
    """Return the error for a database in a --state folder that cannot be opened."""
    if may_pass(cause) or _has_no_room(path.parent):
        return SatlockError(f"{path}: cannot be opened ({cause}); check its disk")
    return InputError(f"{path}: cannot be opened ({cause}); check --state")


def _has_no_room(folder: Path) -> bool:
    """Return whether a folder's disk is full. SQLite does not say why it could not make a file."""
    try:
        disk = os.statvfs(folder)
    except OSError:
        return False
    return bool(disk.f_blocks and not disk.f_bavail) or bool(disk.f_files and not disk.f_favail)
