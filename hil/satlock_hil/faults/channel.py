"""One direction of the path between the devices and the controller, with its faults."""

from collections.abc import Sequence

import numpy as np

from satlock_core.wire.serial_frames import Deframer, frame
from satlock_hil.faults.fault import Fault, Kind, find


class Channel:
    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._delayed: list[tuple[int, bytes]] = []
        self._deframer = Deframer()

    @property
    def has_delayed_messages(self) -> bool:
        return bool(self._delayed)

    def carry(self, messages: list[bytes], slot: int, faults: Sequence[Fault]) -> list[bytes]:
        """Return what comes out. Delayed messages come in the next slot, out of order."""
        overdue = [message for sent, message in self._delayed if sent < slot]
        self._delayed = [(sent, message) for sent, message in self._delayed if sent >= slot]
        if not faults:
            return messages + overdue
        if find(faults, "link-outage"):
            return []
        arriving = []
        for message in messages:
            if self._strikes(faults, "lost-messages"):
                continue
            if self._strikes(faults, "late-messages"):
                self._delayed.append((slot, message))
                continue
            for copy in [message] * (1 + self._strikes(faults, "duplicated-messages")):
                if self._strikes(faults, "garbled-messages"):
                    arriving.append(self._flipped(copy))
                elif self._strikes(faults, "serial-noise"):
                    line = self._rng.bytes(int(self._rng.integers(20))) + frame(copy)
                    arriving += self._deframer.feed(self._flipped(line))
                else:
                    arriving.append(copy)
        return arriving + overdue

    def _strikes(self, faults: Sequence[Fault], kind: Kind) -> bool:
        fault = find(faults, kind)
        return fault is not None and self._rng.random() < fault.rate

    def _flipped(self, data: bytes) -> bytes:
        damaged = bytearray(data)
        damaged[self._rng.integers(len(data))] ^= 1 << int(self._rng.integers(8))
        return bytes(damaged)
