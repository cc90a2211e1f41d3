"""Writing files whole or not at all."""

import os
from pathlib import Path

from satlock_core.files.protection import FileKind, check_outputs, check_replaceable


def write_output(path: Path, data: bytes, kind: FileKind | None = None) -> None:
    """Write a result for the user: never over an input, or with a `kind`, only over that kind."""
    if kind:
        check_replaceable(path, kind)
    else:
        check_outputs([path])
    write_whole(path, data)


def write_whole(path: Path, data: bytes) -> None:
    """Write durably: after a crash the file holds its old content or its new, never a part."""
    if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
        path.write_bytes(data)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    """Make a folder's list of names durable."""
    folder = os.open(path, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
