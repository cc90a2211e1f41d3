"""The board's `up/` folder, in which a file may still be being written when it is first seen."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

from satlock_core.spool import folders
from satlock_core.spool.folders import Entry

_SETTLE_S = 2.0
_KEEP_SHORT_S = 600.0  # a carrier that writes in place may only have paused
_MOST_SHORT = 100


class UpFolder:
    """What has been done with each file that is still there."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._first_seen_s: dict[Entry, float] = {}
        """The files that were garbled when they were first read, and when that was."""
        self._delete_at_s: dict[Entry, float] = {}
        """The files that have been dealt with."""

    def new_files(self) -> Iterator[tuple[Entry, bytes]]:
        """Yield the files that are to be read, with their bytes. An unreadable one has none.

        The smallest come first, so that no command waits behind the parts of an upload.
        """
        folders.make_shared(self._folder)
        entries = folders.entries(self._folder)
        for remembered in self._first_seen_s, self._delete_at_s:
            for gone in remembered.keys() - set(entries):
                del remembered[gone]
        for entry in sorted(entries, key=lambda one: one.size):
            waits = entry in self._first_seen_s and not self.has_settled(entry)
            if not (waits or entry in self._delete_at_s):
                with contextlib.suppress(FileNotFoundError):
                    yield entry, self._read(entry)

    def has_settled(self, entry: Entry) -> bool:
        """Return whether a garbled file has stayed as it is for long enough to be counted."""
        now_s = time.monotonic()
        return now_s >= self._first_seen_s.setdefault(entry, now_s) + _SETTLE_S

    def finish(self, entry: Entry, *, may_grow: bool = False) -> None:
        """Note that a file has been dealt with, so that `sweep` deletes it."""
        now_s = time.monotonic()
        has_room = sum(at_s > now_s for at_s in self._delete_at_s.values()) < _MOST_SHORT
        self._delete_at_s[entry] = now_s + _KEEP_SHORT_S * (may_grow and has_room)

    def sweep(self) -> None:
        """Delete the files that were dealt with, unless the carrier has written them again."""
        now_s = time.monotonic()
        if due := {entry for entry, at_s in self._delete_at_s.items() if at_s <= now_s}:
            for entry in due.intersection(folders.entries(self._folder)):
                (self._folder / entry.name).unlink(missing_ok=True)

    def _read(self, entry: Entry) -> bytes:
        try:
            return folders.read(self._folder / entry.name)
        except FileNotFoundError:
            raise
        except OSError:
            return b""
