"""Bridges between one serial device and the controller. Each is a process of its own, so a stuck
port never stalls a slot. They outlast an unplugged device and an absent controller.
"""

import logging
import termios
import threading
from collections.abc import Callable

import serial
import zmq

from satlock_controller import cloudwatcher
from satlock_core.client import Connection, NoAnswer, request
from satlock_core.errors import InputError
from satlock_core.framing import Deframer, frame
from satlock_core.messages import Ack, Refusal, Refused, SkyReading, decode

log = logging.getLogger("satlock")
_REOPEN_S = 0.5
_REPLY_S = 1.0
_FROM_TERMINAL = {"heartbeat", "report", "paired", "ping"}


class _Changes:
    """Logs a condition when it changes, not each time that it is seen."""

    def __init__(self) -> None:
        self._last = ""

    def note(self, condition: str) -> None:
        if condition != self._last:
            log.info("%s", condition)
            self._last = condition


def bridge_cloudwatcher(
    path: str,
    station: str,
    wire: Connection,
    poll_s: float,
    clear_below_c: float,
    stop: threading.Event,
) -> None:
    """A reading is sent only when the sensor has just given it, so silence shows as staleness."""
    changes = _Changes()

    def poll(port: serial.Serial) -> None:
        while not stop.is_set():
            try:
                clear = cloudwatcher.is_clear(port, clear_below_c)
                request(wire, SkyReading(station=station, clear=clear), Ack)
                changes.note(f"{station} is {'clear' if clear else 'blocked'}")
            except (cloudwatcher.BadReply, NoAnswer, Refused) as error:
                changes.note(f"{station}: {error}")
            stop.wait(poll_s)

    _keep_open(path, cloudwatcher.BAUD, poll, stop)


def bridge_terminal(path: str, baud: int, wire: Connection, stop: threading.Event) -> None:
    """Pass whole, checked messages both ways. The terminal itself repeats what is lost."""
    changes = _Changes()

    def relay(port: serial.Serial) -> None:
        deframer = Deframer()
        while not stop.is_set():
            readable, _, _ = zmq.select([wire.socket, port.fileno()], [], [], _REPLY_S / 4)
            try:
                if wire.socket in readable:
                    message = wire.socket.recv()
                    port.write(frame(message))
                    if isinstance(reply := decode(message), Refusal):
                        changes.note(f"the controller refused ({reply.reason}): {reply.detail}")
                if port.fileno() in readable:
                    # A port that is readable but empty was unplugged, and reading says so.
                    wire.send(_sound(deframer.feed(port.read(port.in_waiting or 1))))
            except (NoAnswer, Refused) as error:
                changes.note(str(error))

    _keep_open(path, baud, relay, stop)


def _sound(frames: list[bytes]) -> list[bytes]:
    """Those that are whole messages of a kind that a terminal sends."""
    kept = []
    for data in frames:
        try:
            if decode(data).type in _FROM_TERMINAL:
                kept.append(data)
        except Refused as refused:
            log.debug("dropped a frame: %s", refused.detail)
    return kept


def _keep_open(
    path: str, baud: int, use: Callable[[serial.Serial], None], stop: threading.Event
) -> None:
    changes = _Changes()
    while not stop.is_set():
        try:
            with serial.Serial(path, baud, timeout=_REPLY_S, write_timeout=5 * _REPLY_S) as port:
                changes.note(f"{path} is open")
                use(port)
        except (OSError, termios.error) as error:
            changes.note(f"{path} is not available ({error}); waiting for it")
            stop.wait(_REOPEN_S)
        except ValueError as error:
            raise InputError(f"{path}: {error}") from None
