"""Presenting emulated devices on serial lines: pseudo-terminals, or real ports."""

import contextlib
import os
import select
import threading
import time
import tty
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import serial

from satlock_core.errors import InputError
from satlock_core.wire.client import NoAnswer, Wire
from satlock_core.wire.messages import (
    Heartbeat,
    Inventory,
    Paired,
    Parity,
    Ping,
    Refused,
    Report,
    SkyReading,
    decode,
    encode,
)
from satlock_core.wire.serial_frames import Deframer, frame
from satlock_hil.devices.cloudwatcher import CloudWatcher

TERMINAL_BAUD = 115_200
_PATIENCE_S = 60.0
_RETRY_S = 0.5
_FROM_A_TERMINAL = Report, Paired, Parity, Inventory


@dataclass(frozen=True)
class Line:
    """The device's end of a serial line. A bridge opens `path`."""

    descriptor: int
    path: str

    def write(self, data: bytes) -> None:
        """Send some bytes. With nobody reading, the line fills and they are lost."""
        while data and select.select([], [self.descriptor], [], _RETRY_S)[1]:
            with contextlib.suppress(BlockingIOError):
                data = data[os.write(self.descriptor, data) :]


def open_pty(stack: contextlib.ExitStack) -> Line:
    ours, theirs = os.openpty()
    # Holding the far end open keeps the line up while a bridge restarts.
    stack.callback(os.close, theirs)
    stack.callback(os.close, ours)
    tty.setraw(theirs)
    os.set_blocking(ours, False)
    return Line(ours, os.ttyname(theirs))


def open_port(stack: contextlib.ExitStack, path: str, baud: int) -> Line:
    try:
        return Line(stack.enter_context(serial.Serial(path, baud, timeout=0)).fileno(), path)
    except OSError as error:
        raise InputError(f"{path}: cannot be opened as a serial port ({error})") from None


class SerialWire:
    """A wire on which the named devices speak through their lines, and the rest through `rest`.

    An exchange ends when each line has shown that all before it reached the controller, so a run
    in lockstep is as exact as one over ZeroMQ alone.
    """

    def __init__(
        self, sensors: Mapping[str, Line], terminals: Mapping[str, Line], rest: Wire
    ) -> None:
        self._sensors = {name: (line, CloudWatcher()) for name, line in sensors.items()}
        self._terminals, self._rest = terminals, rest
        self._deframers = {line: Deframer() for line in terminals.values()}
        self._inbox: dict[Line, list[bytes]] = {line: [] for line in terminals.values()}
        self._last_reading = dict.fromkeys(sensors, 0)
        self._exchanges = 0
        self._changed = threading.Condition()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stop.set()
        self._thread.join()

    def exchange(self, frames: Sequence[bytes]) -> list[bytes]:
        self._exchanges += 1
        polls_needed: dict[str, int] = {}
        with self._changed:
            others = [left for data in frames for left in self._route(data, polls_needed)]
            for name, (_, sensor) in self._sensors.items():
                # A slot has two exchanges, so a sensor with no reading in both has gone silent.
                sensor.silent = self._exchanges - self._last_reading[name] >= 2
        replies = self._rest.exchange(others)
        barrier = encode(Ping(token=self._exchanges))

        def unheard() -> list[str]:
            sensors = [
                n for n, polls in polls_needed.items() if self._sensors[n][1].sky_polls < polls
            ]
            return sensors + [
                n for n, line in self._terminals.items() if barrier not in self._inbox[line]
            ]

        self._await(unheard, barrier)
        with self._changed:
            for inbox in self._inbox.values():
                replies += inbox
                inbox.clear()
        return replies

    def _route(self, data: bytes, polls_needed: dict[str, int]) -> list[bytes]:
        """Put a message on its device's line, and return what is left for the other wire."""
        try:
            message = decode(data)
        except Refused:
            for line in [*self._terminals.values(), *(line for line, _ in self._sensors.values())]:
                line.write(data)
            return [data]
        if isinstance(message, SkyReading) and message.station in self._sensors:
            sensor = self._sensors[message.station][1]
            sensor.clear, self._last_reading[message.station] = message.clear, self._exchanges
            # The bridge polls again only after the controller has taken its last reading.
            polls_needed[message.station] = sensor.sky_polls + 2
            return []
        if isinstance(message, Heartbeat):
            for name in self._terminals.keys() & message.satellites:
                own = message.model_copy(update={"satellites": (name,)})
                self._terminals[name].write(frame(encode(own)))
            others = tuple(name for name in message.satellites if name not in self._terminals)
            return [encode(message.model_copy(update={"satellites": others}))]
        if isinstance(message, _FROM_A_TERMINAL) and message.satellite in self._terminals:
            self._terminals[message.satellite].write(frame(data))
            return []
        return [data]

    def _await(self, unheard: Callable[[], list[str]], barrier: bytes) -> None:
        deadline = time.monotonic() + _PATIENCE_S
        with self._changed:
            while names := unheard():
                if time.monotonic() > deadline:
                    raise NoAnswer(
                        f"no bridge answers for {', '.join(names)}; check `satlock bridge`"
                    )
                for name in self._terminals.keys() & names:
                    self._terminals[name].write(frame(barrier))
                self._changed.wait_for(lambda: not unheard(), _RETRY_S)

    def _serve(self) -> None:
        sensors = dict(self._sensors.values())
        lines = {line.descriptor: line for line in [*sensors, *self._deframers]}
        while not self._stop.is_set():
            for descriptor in select.select(list(lines), [], [], 0.05)[0]:
                line, data = lines[descriptor], os.read(descriptor, 4096)
                with self._changed:
                    if line in sensors:
                        line.write(sensors[line].feed(data))
                    else:
                        self._inbox[line] += self._deframers[line].feed(data)
                    self._changed.notify_all()
