"""The folders that SATLOCK shares with a carrier, which may put anything in them at any time."""

import contextlib
import os
import stat
from pathlib import Path
from typing import NamedTuple

from satlock_core import limits

UP, DOWN = "up", "down"
SUFFIX = ".satlock"


class Entry(NamedTuple):
    """A file as it was when it was listed. One that the carrier writes again is another entry."""

    name: str
    size: int
    changed_ns: int


def make_shared(folder: Path) -> None:
    """Make a folder that its group can write in, since a carrier may run as another user."""
    if not folder.is_dir():
        folder.mkdir(parents=True, exist_ok=True)
        folder.chmod(folder.stat().st_mode | stat.S_IRWXG)


def share(path: Path) -> None:
    """Let a file's group read it, whatever the umask."""
    path.chmod(path.stat().st_mode | stat.S_IRGRP)


def entries(folder: Path) -> list[Entry]:
    """Return a folder's plain files, by name. A name that begins with a dot is a writer's draft."""
    found = []
    with contextlib.suppress(FileNotFoundError), os.scandir(folder) as listing:
        for one in listing:
            with contextlib.suppress(FileNotFoundError):
                if not one.name.startswith(".") and one.is_file(follow_symlinks=False):
                    about = one.stat(follow_symlinks=False)
                    found.append(Entry(one.name, about.st_size, about.st_ctime_ns))
    return sorted(found)


def read(path: Path) -> bytes:
    """Return a file's bytes, or as many as show that it is too long to be a spool's."""
    with os.fdopen(os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW), "rb") as file:
        return file.read(2 * limits.SPOOL_MOST_FILE_BYTES) or b""


def put(path: Path, data: bytes) -> None:
    """Write a file that appears whole. It need not be durable, since a lost one is replaced."""
    make_shared(path.parent)
    draft = path.with_name(f".{os.getpid()}.part")
    try:
        draft.write_bytes(data)
        share(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
