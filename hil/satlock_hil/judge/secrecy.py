"""The check that no key, and no hash of key, is in a message, a ledger or a log.

Key is recognised by samples of it, whether it is raw or is written as hex, base64 or Python's
escapes. A leak of less than a kilobyte from the middle of a block can fall between the samples.
"""

import base64
import codecs
import contextlib
import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from satlock_hil.devices.true_key import SAMPLE_BYTES, TrueKey
from satlock_hil.judge.verdict import Verdict

_BATCH_BYTES = 2**19
_OVERLAP_BYTES = 256
_SIEVE_MASK = 2**20 - 1
_HEX = re.compile(rb"[0-9a-fA-F]{16,}")
_BASE64 = re.compile(rb"[A-Za-z0-9+/]{20,}")
_ESCAPED = re.compile(
    rb"""b(['"])((?:\\x[0-9a-f]{2}|\\[\\'tnr]|(?!\1)[ -\[\]-~]){8,}+)"""  # as `repr` writes bytes
)


class SecrecyCheck:
    def __init__(self, verdict: Verdict, key: TrueKey) -> None:
        self._verdict, self._key = verdict, key
        self._unread: defaultdict[str, set[bytes]] = defaultdict(set)
        self._unread_bytes = 0

    def see(self, place: str, pieces: Iterable[bytes]) -> None:
        """Take in bytes that must hold no key. They are searched in batches."""
        if not self._key.samples:
            return
        new = set(pieces) - self._unread[place]
        self._unread[place] |= new
        self._unread_bytes += sum(map(len, new))
        if self._unread_bytes > _BATCH_BYTES:
            self.conclude()

    def see_files(self, place: str, folder: Path) -> None:
        """Take in the files that lie directly in a folder."""
        for path in sorted(folder.glob("*")) if self._key.samples else ():
            if path.is_file():
                with path.open("rb") as file:
                    tail = b""
                    while piece := file.read(_BATCH_BYTES):
                        self.see(f"{place} {path.name}", [tail + piece])
                        tail = piece[-_OVERLAP_BYTES:]

    @contextlib.contextmanager
    def reading_the_log(self) -> Iterator[None]:
        """Take in all that this process logs, at every level, and show no more than usual."""
        log = logging.getLogger("satlock")
        own_level, shown_from = log.level, log.getEffectiveLevel()

        def read(record: logging.LogRecord) -> bool:
            is_stations = Path(record.pathname).parent.name == "station"
            text = logging.Formatter().format(record).encode(errors="backslashreplace")
            self.see("a station's log" if is_stations else "the log", [text])
            return record.levelno >= shown_from

        log.addFilter(read)
        log.setLevel(logging.DEBUG)
        try:
            yield
        finally:
            log.setLevel(own_level)
            log.removeFilter(read)

    def conclude(self) -> None:
        """Search all that has been taken in."""
        unread, self._unread, self._unread_bytes = self._unread, defaultdict(set), 0
        if not unread:
            return
        samples = np.frombuffer(b"".join(self._key.samples), np.uint64)
        sieve = np.zeros(_SIEVE_MASK + 1, dtype=bool)
        sieve[samples & _SIEVE_MASK] = True
        for place, pieces in unread.items():
            data = b"\n".join(pieces)
            data = b"".join([data, *_decoded(data), bytes(SAMPLE_BYTES)])
            windows = np.ndarray(len(data) - SAMPLE_BYTES + 1, np.uint64, data, strides=(1,))
            suspects = windows[sieve[windows & _SIEVE_MASK]]
            if any(one.tobytes() in self._key.samples for one in suspects):
                self._verdict.fail("secrecy", f"there is key, or a hash of key, in {place}")


def _decoded(data: bytes) -> Iterator[bytes]:
    """Yield the bytes that each run of hex, base64 or escapes could stand for."""
    for text in set(_HEX.findall(data)):
        for start in range(2):
            yield bytes.fromhex(text[start : len(text) - (len(text) - start) % 2].decode())
    for text in set(_BASE64.findall(data)):
        for start in range(4):
            yield base64.b64decode(text[start : len(text) - (len(text) - start) % 4])
    for _, text in _ESCAPED.findall(data):
        yield codecs.decode(text, "unicode_escape").encode("latin-1")
