"""Wiring the bench to controllers: at an address, in processes of its own, or in memory."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from satlock.flights.backups import StateBackups
from satlock.flights.controller_process import PATIENCE_S, ControllerProcess
from satlock_controller.process.daemon import open_spool
from satlock_controller.process.gate import Gate
from satlock_controller.service.access import LOCAL
from satlock_controller.service.service import Service
from satlock_controller.service.settings import Settings
from satlock_core.mission.mission import Mission
from satlock_core.wire.client import Connection
from satlock_core.wire.keys import read_credentials
from satlock_core.wire.messages import Outgoing, encode
from satlock_hil.endpoint import Wiring


class MemoryController:
    """The daemon's service without its socket. Its ledger is still a real file."""

    def __init__(self, settings: Settings, keys: Path | None = None) -> None:
        """The folder of `keys` serves only a spool."""
        self._settings, self._keys = settings, keys
        self._outboxes: defaultdict[bytes, list[bytes]] = defaultdict(list)
        self._start()

    def _start(self) -> None:
        self.service = Service(self._settings)
        gate = Gate(self._keys) if self._keys else None
        self._spool = open_spool(self.service, self._settings, gate)
        self._outboxes.clear()

    def close(self) -> None:
        self.service.close()
        if self._spool:
            self._spool.close()

    def exchange(self, frames: Sequence[bytes], route: bytes = b"control") -> list[bytes]:
        for frame in frames:
            self._send(self.service.receive(route, LOCAL, frame))
        if self._spool:
            self._send(self._spool.attend())
        return self._outboxes.pop(route, [])

    def _send(self, outgoing: Outgoing) -> None:
        for recipient, message in outgoing:
            self._outboxes[recipient].append(encode(message))

    def crash(self, frames: list[bytes], how_far: float) -> list[bytes]:
        """Restart part of the way through some messages. The last is acted on, but not answered."""
        handled = frames[: round(how_far * len(frames))]
        replies = self.exchange(handled[:-1], b"doomed")
        self.exchange(handled[-1:], b"doomed")
        with self.stopped():
            return replies

    @contextlib.contextmanager
    def stopped(self) -> Iterator[None]:
        """Stop the controller, and start it again as the block ends."""
        self.close()
        yield
        self._start()

    def wiring(self) -> Wiring:
        state = self._settings.state
        backups = StateBackups(state, self.stopped)
        return Wiring(self, _DeviceRoute(self), self.crash, backups=backups, state=state)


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


@contextlib.contextmanager
def wired_to(controller: ControllerProcess) -> Iterator[Wiring]:
    """Connect to a process of the bench's own, which it may therefore kill."""
    with connected(controller.address, controller.key) as wiring:
        backups = StateBackups(controller.state, controller.stopped)
        yield replace(wiring, crash=controller.crash, backups=backups, state=controller.state)


@contextlib.contextmanager
def in_memory(fleet: Sequence[Settings], keys: Path | None = None) -> Iterator[list[Wiring]]:
    with contextlib.ExitStack() as stack:
        yield [
            stack.enter_context(contextlib.closing(MemoryController(settings, keys))).wiring()
            for settings in fleet
        ]


def fleet_settings(settings: Settings, mission: Mission, *, onboard: bool) -> list[Settings]:
    """Return each controller's settings. On board, each has a state folder inside the given one."""
    if not onboard:
        return [settings]
    return [
        replace(settings, state=settings.state / f"satellite-{number:05}", satellite=name)
        for number, name in enumerate(mission.satellites, 1)
    ]
