"""A real controller for the bench to fly. This is quick to import, so that one can start early."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from satlock.flights.child_process import COMMAND, child
from satlock_controller.service.settings import Settings
from satlock_core.errors import SatlockError
from satlock_core.files.system_names import as_utf8
from satlock_core.wire.client import Connection
from satlock_core.wire.keys import read_credentials

PATIENCE_S = 60.0
_KILL_WITHIN_S = 0.003  # about as long as a controller takes over one slot's messages


class ControllerProcess:
    """This runs `satlock controller` on a free loopback port, with its log in its state folder."""

    def __init__(
        self,
        settings: Settings,
        command: Sequence[str] = COMMAND,
        extra: Sequence[str] = (),
        key: Path | None = None,
    ) -> None:
        """Prepare the command. If the bench has a secret `key`, its folder is the `--keys`."""
        self.settings, self.key = settings, key
        self._arguments = [*command, "controller", "--state", str(settings.state), *extra]
        self._arguments += ["--policy", settings.policy, "--clock", settings.clock]
        self._arguments += ["--qber-abort", str(settings.qber_abort)]
        self._arguments += ["--keep-slots", str(settings.keep_slots)]
        self._arguments += ["--model", str(settings.model)] if settings.model else []
        if settings.satellite:
            self._arguments.append(f"--satellite={as_utf8(settings.satellite)}")
        self._arguments += ["--keys", str(key.parent)] if key else []
        if settings.spool:
            self._arguments += [
                f"--spool={settings.spool}",
                f"--spool-bytes={settings.spool_bytes}",
            ]
        settings.state.mkdir(parents=True, exist_ok=True)
        self.state, self.log_path = settings.state, settings.state / "controller.log"
        self.address = "tcp://127.0.0.1:*"
        self._running = contextlib.ExitStack()

    def __enter__(self) -> "ControllerProcess":
        with contextlib.ExitStack() as stack:
            stack.push(self)
            self._launch()
            self.wait_until_listening()
            stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._running.close()

    @contextlib.contextmanager
    def starting(self) -> Iterator["ControllerProcess"]:
        """Launch it without waiting, for a caller with other work before `wait_until_listening`."""
        with self._running:
            self._launch()
            yield self

    def wait_until_listening(self) -> None:
        assert self.process.stdout is not None
        if not (greeting := self.process.stdout.readline()):
            last_words = self.log_path.read_text("utf-8", "replace").strip().rpartition("\n")[2]
            raise SatlockError(f"the controller did not start: {last_words}")
        self.address = greeting.split()[-1].decode()

    def crash(self, frames: list[bytes], how_far: float) -> list[bytes]:
        """Send it SIGKILL in the middle of an exchange, and start it again on the same port."""
        replies = []
        with Connection(self.address, read_credentials(self.key), PATIENCE_S) as wire:
            wire.exchange([])
            wire.send(frames)
            time.sleep(how_far * _KILL_WITHIN_S)
            with self.stopped():
                while wire.socket.poll(10):
                    replies.append(wire.socket.recv())
                wire.socket.close(linger=0)  # or what it has yet to send would reach the next one
        return replies

    @contextlib.contextmanager
    def stopped(self) -> Iterator[None]:
        """Send it SIGKILL, and start it again on the same port as the block ends."""
        self.process.kill()
        self._running.close()
        yield
        self.__enter__()

    def _launch(self) -> None:
        log = self._running.enter_context(self.log_path.open("ab"))
        arguments = [*self._arguments, "--listen", self.address]
        self.process = self._running.enter_context(child(arguments, log))
