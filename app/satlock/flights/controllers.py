"""Wiring the bench to a controller: one at an address, or the same service in memory."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from satlock.flights.controller_process import PATIENCE_S
from satlock_controller.service.access import LOCAL
from satlock_controller.service.service import Service
from satlock_controller.service.settings import Settings
from satlock_core.wire.client import Connection
from satlock_core.wire.keys import read_credentials
from satlock_core.wire.messages import encode
from satlock_hil.bench import Wiring


class MemoryController:
    """The daemon's service without its socket. Its ledger is still a real file."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.service = Service(settings)
        self._outboxes: defaultdict[bytes, list[bytes]] = defaultdict(list)

    def close(self) -> None:
        self.service.close()

    def exchange(self, frames: Sequence[bytes], route: bytes = b"control") -> list[bytes]:
        for frame in frames:
            for recipient, message in self.service.receive(route, LOCAL, frame):
                self._outboxes[recipient].append(encode(message))
        return self._outboxes.pop(route, [])

    def crash(self, frames: list[bytes], how_far: float) -> list[bytes]:
        """The last message to get in is acted on, but its reply dies with the process."""
        handled = frames[: round(how_far * len(frames))]
        replies = self.exchange(handled[:-1], b"doomed")
        self.exchange(handled[-1:], b"doomed")
        self.close()
        self.service = Service(self._settings)
        self._outboxes.clear()
        return replies

    def wiring(self) -> Wiring:
        return Wiring(self, _DeviceRoute(self), self.crash)


class _DeviceRoute:
    def __init__(self, controller: MemoryController) -> None:
        self._controller = controller

    def exchange(self, frames: Sequence[bytes]) -> list[bytes]:
        return self._controller.exchange(frames, b"devices")


@contextlib.contextmanager
def connected(
    address: str, key: str | Path | None = None, timeout_s: float = PATIENCE_S
) -> Iterator[Wiring]:
    credentials = read_credentials(key)
    with (
        Connection(address, credentials, timeout_s) as control,
        Connection(address, credentials, timeout_s) as devices,
    ):
        yield Wiring(control, devices)
