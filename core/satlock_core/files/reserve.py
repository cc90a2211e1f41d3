"""Room that is set aside in a state folder, for what must outlast a restart on a full disk."""

import contextlib
import json
import logging
import os
import zlib
from pathlib import Path
from typing import Any

from satlock_core.files.writing import sync_folder

log = logging.getLogger("satlock")

FILE_NAME = "reserve"
_HEADER = b"satlock-reserve 1 "
_TEXT_START = len(_HEADER) + 9  # after the checksum and a space
_BYTES = 16_384


class Reserve:
    """A few named lists, in a file of a fixed size that is overwritten in place.

    A file system that copies on write may refuse even that. The file is then emptied, which needs
    no room, so that the next start at least knows that something was lost.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE_NAME
        self._lists: dict[str, list[Any]] = {}
        self._is_written = self._read() if self._path.exists() else self._write({})
        self.may_have_lost = not self._is_written
        """The file could not be read or written at the start, so it may lack what it was given."""
        if self.may_have_lost:
            log.warning(
                "%s: is damaged or cannot be written; repeat any outage that was refused as "
                "not-durable",
                self._path,
            )

    def get(self, name: str) -> list[Any]:
        return self._lists.get(name, [])

    def try_to_keep(self, name: str, values: list[Any]) -> bool:
        """Keep a list in place of the last of that name, and return whether it is on disk."""
        if self._is_written and values == self.get(name):
            return True
        return self._write(self._lists | {name: values})

    def _read(self) -> bool:
        try:
            with self._path.open("r+b") as file:  # one that cannot be written may be out of date
                data = file.read(_BYTES)
        except OSError:
            return False
        if is_whole := data == _framed(data[_TEXT_START:]):
            self._lists = json.loads(data[_TEXT_START:])
        return is_whole

    def _write(self, lists: dict[str, list[Any]]) -> bool:
        data = _framed(json.dumps(lists, separators=(",", ":")).encode())
        if len(data) > _BYTES:
            return False
        self._lists, self._is_written = lists, False
        try:
            with os.fdopen(os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o644), "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            sync_folder(self._path.parent)
            self._is_written = True
        except OSError:
            with contextlib.suppress(OSError):
                os.truncate(self._path, 0)
        return self._is_written


def _framed(text: bytes) -> bytes:
    padded = text.ljust(_BYTES - _TEXT_START)
    return b"%s%08x %s" % (_HEADER, zlib.crc32(padded), padded)
