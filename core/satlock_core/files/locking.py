"""Keeping other processes out of a folder."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from satlock_core.errors import SatlockError


@contextlib.contextmanager
def locked_folder(folder: Path, *, rival: str = "") -> Iterator[None]:
    """Hold a folder's lock, and wait for it if need be.

    If a `rival` is named, such as "station", do not wait, and raise an error that blames one.
    """
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (fcntl.LOCK_NB if rival else 0))
        except BlockingIOError:
            raise SatlockError(f"{folder}: another {rival} is using this folder") from None
        yield
    finally:
        os.close(descriptor)
