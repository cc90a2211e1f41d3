"""Talking to a controller: a ZeroMQ connection, and the requests that any connection can make."""

import hashlib
import time
from collections.abc import Sequence
from typing import Protocol, Self, TypeVar

import zmq

from satlock_core import limits
from satlock_core.errors import InputError, SatlockError
from satlock_core.wire.keys import Credentials
from satlock_core.wire.messages import (
    Chunk,
    Message,
    Ping,
    Refusal,
    Refused,
    Status,
    StatusRequest,
    UploadState,
    decode,
    encode,
)
from satlock_core.wire.sockets import configure

M = TypeVar("M", bound=Message)
_VALIDATION_TIMEOUT_S = 300.0


class NoAnswer(SatlockError):
    """The controller did not answer in time."""


class Wire(Protocol):
    def exchange(self, frames: Sequence[bytes]) -> list[bytes]:
        """Deliver frames, and return all that the controller sent until it had read them."""


class Connection:
    """A DEALER socket. Unlike REQ it survives a lost reply, and it hears commands unasked."""

    def __init__(
        self, address: str, credentials: Credentials | None = None, timeout_s: float = 10.0
    ) -> None:
        self.address = address
        self._credentials = credentials
        self._timeout_s = timeout_s
        self._token = 0
        self.socket = self._connect()

    def _connect(self) -> zmq.Socket[bytes]:
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        configure(socket, self.address)
        socket.sndhwm = socket.rcvhwm = 4 * limits.SATELLITES
        socket.maxmsgsize = limits.REPLY_BYTES
        try:
            if self._credentials:
                socket.curve_secretkey = self._credentials.secret_key
                socket.curve_publickey = zmq.curve_public(self._credentials.secret_key)
                socket.curve_serverkey = self._credentials.controller_key
            socket.connect(self.address)
        except zmq.ZMQError as error:
            socket.close()
            raise InputError(
                f"cannot connect to {self.address!r} ({error.strerror}); "
                "an address looks like tcp://127.0.0.1:5555"
            ) from None
        return socket

    def reset(self) -> None:
        """Start afresh, so that nothing queued is delivered late."""
        self.socket.close()
        self.socket = self._connect()

    def send(self, frames: Sequence[bytes]) -> None:
        try:
            for frame in frames:
                self.socket.send(frame, zmq.NOBLOCK)
        except zmq.Again:
            raise self._give_up() from None

    def exchange(self, frames: Sequence[bytes]) -> list[bytes]:
        self._token += 1
        barrier = encode(Ping(token=self._token))
        self.send([*frames, barrier])
        replies: list[bytes] = []
        while self.socket.poll(round(self._timeout_s * 1000)):
            if (frame := self.socket.recv()) == barrier:
                return replies
            replies.append(frame)
        raise self._give_up()

    def _give_up(self) -> NoAnswer:
        self.reset()
        keys = "this key is on its list" if self._credentials else "it does not require --key"
        return NoAnswer(
            f"no answer from {self.address} in {self._timeout_s:g} s; "
            f"check that a controller listens there, and that {keys}"
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.socket.close()


def request(wire: Wire, message: Message, answer: type[M]) -> M:
    for reply in map(decode, wire.exchange([encode(message)])):
        if isinstance(reply, Refusal):
            raise Refused(reply.reason, reply.detail)
        if isinstance(reply, answer):
            return reply
    raise NoAnswer(f"the controller ignored a {message.type} message")


def ask_status(wire: Wire, *, pools: bool = False) -> Status:
    return request(wire, StatusRequest(pools=pools), Status)


def content_id(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def send_upload(wire: Wire, data: bytes, *, patch: bool = False) -> str:
    """Send a plan or a model, from where an earlier try stopped. Returns what became of it."""
    sha256, offset, size = content_id(data), 0, 0
    deadline = time.monotonic() + _VALIDATION_TIMEOUT_S
    while time.monotonic() < deadline:
        chunk = Chunk(
            sha256=sha256,
            size=len(data),
            offset=offset,
            data=data[offset : offset + size],
            patch=patch,
        )
        reply = request(wire, chunk, UploadState)
        if patch and not reply.patch:  # the first chunk is empty, so nothing has been sent
            raise SatlockError("that controller is too old for --patch; upgrade it")
        if reply.state == "accepted":
            return reply.detail
        if reply.received > offset:
            deadline = time.monotonic() + _VALIDATION_TIMEOUT_S
        if reply.state == "validating":
            time.sleep(0.005)
        offset, size = reply.received, limits.CHUNK_BYTES
    raise NoAnswer("the upload makes no progress; try it again, which is safe")
