"""Controllers for the bench to fly: a real process on loopback, or the same service in memory."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from satlock.harness.child_process import COMMAND, child
from satlock_controller.service.access import LOCAL
from satlock_controller.service.service import Service
from satlock_controller.service.settings import Settings
from satlock_core.errors import SatlockError
from satlock_core.wire.client import Connection
from satlock_core.wire.keys import read_credentials
from satlock_core.wire.messages import encode
from satlock_hil.bench import Wiring

PATIENCE_S = 60.0
_KILL_WITHIN_S = 0.003  # about as long as a controller takes over one slot's messages


class ControllerProcess:
    """`satlock controller` on a free loopback port. Its log goes to controller.log in its state."""

    def __init__(
        self, settings: Settings, command: Sequence[str] = COMMAND, extra: Sequence[str] = ()
    ) -> None:
        self._arguments = [*command, "controller", "--state", str(settings.state), *extra]
        self._arguments += ["--policy", settings.policy, "--clock", settings.clock]
        self._arguments += ["--qber-abort", str(settings.qber_abort)]
        self._arguments += ["--keep-slots", str(settings.keep_slots)]
        self._arguments += ["--model", str(settings.model)] if settings.model else []
        self._arguments += [f"--satellite={settings.satellite}"] if settings.satellite else []
        settings.state.mkdir(parents=True, exist_ok=True)
        self.log_path = settings.state / "controller.log"
        self.address = "tcp://127.0.0.1:*"
        self._running = contextlib.ExitStack()

    def __enter__(self) -> "ControllerProcess":
        with contextlib.ExitStack() as stack:
            log = stack.enter_context(self.log_path.open("ab"))
            self.process = stack.enter_context(
                child([*self._arguments, "--listen", self.address], log)
            )
            assert self.process.stdout is not None
            if not (greeting := self.process.stdout.readline()):
                last_words = self.log_path.read_text(errors="replace").strip().rpartition("\n")[2]
                raise SatlockError(f"the controller did not start: {last_words}")
            self.address = greeting.split()[-1].decode()
            self._running = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._running.close()

    def crash(self, frames: list[bytes], how_far: float) -> list[bytes]:
        """kill -9 in the middle of an exchange, then start again on the same port."""
        replies = []
        with Connection(self.address, timeout_s=PATIENCE_S) as wire:
            wire.exchange([])
            wire.send(frames)
            time.sleep(how_far * _KILL_WITHIN_S)
            self.process.kill()
            self._running.close()
            while wire.socket.poll(10):
                replies.append(wire.socket.recv())
        self.__enter__()
        return replies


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
