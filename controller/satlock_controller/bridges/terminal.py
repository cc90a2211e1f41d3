"""The bridge to a terminal on a serial line."""

import logging
import threading

import serial
import zmq

from satlock_controller.bridges.change_log import ChangeLog
from satlock_controller.bridges.serial_port import REPLY_S, keep_open
from satlock_core.wire.client import Connection, NoAnswer
from satlock_core.wire.messages import Refusal, Refused, decode
from satlock_core.wire.serial_frames import Deframer, frame

log = logging.getLogger("satlock")
_FROM_TERMINAL = {"heartbeat", "report", "paired", "parity", "inventory", "ping"}


def bridge_terminal(path: str, baud: int, wire: Connection, stop: threading.Event) -> None:
    """Pass whole, checked messages both ways. The terminal itself repeats what is lost."""
    changes = ChangeLog()

    def relay(port: serial.Serial) -> None:
        deframer = Deframer()
        while not stop.is_set():
            readable, _, _ = zmq.select([wire.socket, port.fileno()], [], [], REPLY_S / 4)
            try:
                if wire.socket in readable:
                    message = wire.socket.recv()
                    port.write(frame(message))
                    if isinstance(reply := decode(message), Refusal):
                        changes.note(f"the controller refused ({reply.reason}): {reply.detail}")
                if port.fileno() in readable:
                    # A port that is readable but empty was unplugged, and reading says so.
                    wire.send(_from_terminal(deframer.feed(port.read(port.in_waiting or 1))))
            except (NoAnswer, Refused) as error:
                changes.note(str(error))

    keep_open(path, baud, relay, stop)


def _from_terminal(frames: list[bytes]) -> list[bytes]:
    """Return the frames that are whole messages of a kind that a terminal sends."""
    kept = []
    for data in frames:
        try:
            if decode(data).type in _FROM_TERMINAL:
                kept.append(data)
        except Refused as refused:
            log.debug("dropped a frame: %s", refused.detail)
    return kept
