"""The parts of uploads that have arrived, kept so that a restart need not lose them.

The disk is never waited for, and its failures are ignored: an upload goes on in memory, and its
checksum finds any damage.
"""

import contextlib
from collections.abc import Collection
from pathlib import Path


class PartialUploads:
    def __init__(self, state: Path) -> None:
        self._folder = state / "incoming"

    def read(self, upload_id: str) -> bytearray:
        try:
            return bytearray((self._folder / upload_id).read_bytes())
        except OSError:
            return bytearray()

    def append(self, upload_id: str, offset: int, data: bytes) -> None:
        with contextlib.suppress(OSError):
            self._folder.mkdir(exist_ok=True)
            with (self._folder / upload_id).open("ab" if offset else "wb") as file:
                if file.tell() == offset:  # or else an earlier write failed
                    file.write(data)

    def discard(self, upload_id: str) -> None:
        with contextlib.suppress(OSError):
            (self._folder / upload_id).unlink()

    def make_room(self, most: int, in_use: Collection[str]) -> None:
        """Delete all but `most` uploads, keeping those in use and then those added to last."""
        with contextlib.suppress(OSError):
            others = [path for path in self._folder.iterdir() if path.name not in in_use]
            others.sort(key=lambda path: -path.stat().st_mtime_ns)
            for path in others[most - len(in_use) :]:
                path.unlink()
