"""Controllers for the bench to fly: a real process on loopback, or the same service in memory."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO

from satlock_controller.access import LOCAL
from satlock_controller.service import Service, Settings
from satlock_core.client import Connection, Wire
from satlock_core.errors import InputError, SatlockError, suggest
from satlock_core.keys import read_credentials
from satlock_core.messages import encode
from satlock_core.mission import Mission
from satlock_hil import cloudwatcher
from satlock_hil.bench import Rig
from satlock_hil.serial_wire import TERMINAL_BAUD, Line, SerialWire, open_port, open_pty

COMMAND = (sys.executable, "-m", "satlock")
PATIENCE_S = 60.0
_MOST_PTYS = 64
# Settings meant for a deployed controller, which a child must not pick up.
_CONTROLLER_VARIABLES = {"NOTIFY_SOCKET", "SATLOCK_KEYS", "SATLOCK_MODEL"}
_PR_SET_PDEATHSIG = 1
_KILL_WITHIN_S = 0.003  # about as long as a controller takes over one slot's messages


@contextlib.contextmanager
def child(arguments: Sequence[str], log: IO[bytes] | None) -> Iterator[subprocess.Popen[bytes]]:
    """A process that does not outlive this one. Ctrl-C reaches it only through this block's end."""
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
    with subprocess.Popen(
        arguments,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=log,
        start_new_session=True,
        preexec_fn=(lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)) if prctl else None,
        env={key: value for key, value in os.environ.items() if key not in _CONTROLLER_VARIABLES},
    ) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(3)
            except subprocess.TimeoutExpired:
                process.kill()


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

    def rig(self) -> Rig:
        return Rig(self, _DeviceRoute(self), self.crash)


class _DeviceRoute:
    def __init__(self, controller: MemoryController) -> None:
        self._controller = controller

    def exchange(self, frames: Sequence[bytes]) -> list[bytes]:
        return self._controller.exchange(frames, b"devices")


@contextlib.contextmanager
def connected(
    address: str, key: str | Path | None = None, timeout_s: float = PATIENCE_S
) -> Iterator[Rig]:
    credentials = read_credentials(key)
    with (
        Connection(address, credentials, timeout_s) as control,
        Connection(address, credentials, timeout_s) as devices,
    ):
        yield Rig(control, devices)


@contextlib.contextmanager
def over_serial(
    rig: Rig,
    mission: Mission,
    address: str,
    key: str | Path | None,
    ports: Mapping[str, str],
    *,
    ptys: bool,
) -> Iterator[Rig]:
    """Move devices onto real `ports`, by name. With `ptys`, each other device gets a
    pseudo-terminal and a `satlock bridge` process.
    """
    devices = [*mission.stations, *mission.satellites]
    for name in ports:
        if name not in devices:
            raise InputError(f"--port: {mission.name} has no {name!r}; {suggest(name, devices)}")
    if ptys and len(devices) > _MOST_PTYS:
        raise InputError(
            f"--ptys starts a process per device, and takes at most {_MOST_PTYS} of them"
        )
    if not (ports or ptys):
        yield rig
        return
    with contextlib.ExitStack() as stack:
        sensors: dict[str, Line] = {}
        terminals: dict[str, Line] = {}
        for name in devices:
            is_sensor = name in mission.stations and name not in sensors
            if name in ports:
                line = open_port(
                    stack, ports[name], cloudwatcher.BAUD if is_sensor else TERMINAL_BAUD
                )
            elif ptys:
                line = open_pty(stack)
                kind = (
                    ["cloudwatcher", "--station", name, "--poll", "0.02"]
                    if is_sensor
                    else ["terminal"]
                )
                arguments = [
                    *COMMAND,
                    "bridge",
                    *kind,
                    "--port",
                    line.path,
                    "--to",
                    address,
                    "--quiet",
                ]
                stack.enter_context(child(arguments + (["--key", str(key)] if key else []), None))
            else:
                continue
            (sensors if is_sensor else terminals)[name] = line
        wire: Wire = stack.enter_context(
            contextlib.closing(SerialWire(sensors, terminals, rig.devices))
        )
        yield replace(rig, devices=wire)
