"""Files that hold key, which only their owner may read and which are overwritten before they go."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

from satlock_core.files.writing import sync_folder
from satlock_core.limits import MIB


def make_folder(path: Path) -> None:
    """Make a folder for its owner alone, unless it is there already."""
    if not path.is_dir():
        path.mkdir(0o700, parents=True)
        sync_folder(path.parent)


def write_secret(path: Path, pieces: Iterable[bytes]) -> None:
    """Write a file durably, in place of any earlier one. If that fails, no part of it is left."""
    shred(path)
    try:
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        sync_folder(path.parent)
    except OSError:
        shred(path)
        raise


def write_zeros(descriptor: int, start: int, end: int) -> None:
    """Overwrite a file's bytes from `start` up to `end`."""
    while start < end:
        start += os.pwrite(descriptor, bytes(min(MIB, end - start)), start)


def shred(path: Path) -> None:
    """Overwrite a file and remove it, if it is there.

    One that has a second name, or that may not be written, is only removed.
    """
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        try:
            if (found := os.fstat(descriptor)).st_nlink == 1:
                write_zeros(descriptor, 0, found.st_size)
                os.fsync(descriptor)
        finally:
            os.close(descriptor)
    path.unlink(missing_ok=True)
