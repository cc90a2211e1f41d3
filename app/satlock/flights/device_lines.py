"""The socket or the serial port on which one real device is heard, as by a controller."""

import contextlib
import select
import termios
from collections.abc import Iterator
from pathlib import Path

import serial
import zmq

from satlock_controller.bridges.serial_port import open_locked
from satlock_controller.process.gate import Gate
from satlock_controller.process.inbox import Inbox, Received
from satlock_controller.process.listener import listening
from satlock_controller.service.access import LOCAL, Sender, authorise, require_local
from satlock_core import limits
from satlock_core.errors import InputError, SatlockError
from satlock_core.wire.messages import Message, Refused, decode
from satlock_core.wire.serial_frames import Deframer, frame

Arrivals = list[tuple[bytes, Message | Refused]]


class SocketLine:
    def __init__(self, socket: zmq.Socket[bytes], gate: Gate | None) -> None:
        self._socket, self._gate, self._inbox = socket, gate, Inbox(socket)
        self.address = socket.get_string(zmq.LAST_ENDPOINT)

    def describe(self) -> str:
        where = f"on {self.address}"
        is_barred = self._gate and self._gate.turned_away
        return (
            f"{where}, where a key that is not on the list was turned away" if is_barred else where
        )

    def receive(self, wait_s: float) -> Arrivals:
        if self._socket.poll(round(1000 * wait_s)):
            self._inbox.fill()
        arrivals: Arrivals = []
        while self._inbox:
            received = self._inbox.take()
            arrivals.append((received.route, self._read(received)))
        return arrivals

    def send(self, route: bytes, data: bytes, /) -> None:
        self._socket.send_multipart([route, data])

    def _read(self, received: Received) -> Message | Refused:
        if received.frame is None:
            return Refused("malformed", "one frame, please")
        sender = self._gate.allowed[received.public_key] if self._gate else LOCAL
        return _message(received.frame, sender)


class SerialLine:
    def __init__(self, port: serial.Serial) -> None:
        self._port, self._deframer = port, Deframer()

    def describe(self) -> str:
        return f"on {self._port.port} at {self._port.baudrate} baud"

    def receive(self, wait_s: float) -> Arrivals:
        """Go on reading while a frame is coming, since a long one takes seconds."""
        port, frames, read_bytes = self._port, list[bytes](), 0
        with self._in_use():
            while not frames and read_bytes < 2 * limits.SERIAL_FRAME_BYTES:
                if not select.select([port], [], [], wait_s)[0]:
                    break
                data = port.read(port.in_waiting or 1)
                frames, read_bytes = self._deframer.feed(data), read_bytes + len(data)
        return [(b"", _message(one, LOCAL)) for one in frames]

    def send(self, route: bytes, data: bytes, /) -> None:
        # A device that has stopped reading is found out by its silence.
        with self._in_use(), contextlib.suppress(serial.SerialTimeoutException):
            self._port.write(frame(data))

    @contextlib.contextmanager
    def _in_use(self) -> Iterator[None]:
        try:
            yield
        except (OSError, termios.error) as error:
            raise SatlockError(f"the loss of {self._port.port} ({error})") from None


@contextlib.contextmanager
def socket_line(address: str, keys: Path | None) -> Iterator[SocketLine]:
    if keys is None:
        require_local(address, "pass for the device")
    gate = Gate(keys) if keys else None
    with listening(address, keys, gate) as socket:
        yield SocketLine(socket, gate)


@contextlib.contextmanager
def serial_line(path: Path, baud: int) -> Iterator[SerialLine]:
    with contextlib.ExitStack() as stack:
        try:
            port = stack.enter_context(open_locked(str(path), baud))
        except (OSError, ValueError, termios.error) as error:
            raise InputError(f"{path}: cannot be used as a serial port ({error})") from None
        yield SerialLine(port)


def _message(data: bytes, sender: Sender) -> Message | Refused:
    try:
        authorise(sender, message := decode(data))
    except Refused as refused:
        return refused
    return message
