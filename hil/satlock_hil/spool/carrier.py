"""A mission control that carries files one way, and may lose, repeat, delay or truncate any."""

import contextlib
from collections import Counter
from pathlib import Path

import numpy as np

from satlock_core.spool import folders

MISHAPS = "lost", "repeated", "delayed", "truncated"


class Carrier:
    """This takes each file out of its source, and never learns whether it arrived."""

    def __init__(self, source: Path, destination: Path) -> None:
        self._source, self._destination = source, destination
        self._late: list[tuple[str, bytes]] = []
        self.mishaps: Counter[str] = Counter()

    def carry(self, rng: np.random.Generator, chance: float) -> int:
        """Carry what waits, with this `chance` of each mishap, and return the bytes that were sent.

        A delayed file, and a repeated one's second copy, come in a later round, after newer ones.
        """
        is_due = rng.random(len(self._late)) < 0.5
        arriving = [one for one, due in zip(self._late, is_due, strict=True) if due]
        self._late = [one for one, due in zip(self._late, is_due, strict=True) if not due]
        sent_bytes = 0
        for name, data in self._take():
            mishaps = {one for one in MISHAPS if rng.random() < chance}
            self.mishaps.update(mishaps)
            sent_bytes += len(data) * (1 + ("repeated" in mishaps))
            kept = data[: int(rng.random() * len(data))] if "truncated" in mishaps else data
            if "lost" not in mishaps:
                self._late += [(name, data)] * ("repeated" in mishaps)
                (self._late if "delayed" in mishaps else arriving).append((name, kept))
        for index in rng.permutation(len(arriving)):
            name, data = arriving[index]
            folders.put(self._destination / name, data)
        return sent_bytes

    def _take(self) -> list[tuple[str, bytes]]:
        taken = []
        for entry in folders.entries(self._source):
            with contextlib.suppress(FileNotFoundError):  # its writer has just replaced it
                taken.append((entry.name, folders.read(self._source / entry.name)))
                (self._source / entry.name).unlink()
        return taken
