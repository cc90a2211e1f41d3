"""A ZeroMQ connection to a controller, and the requests that any connection can make."""

import hashlib
import time
from collections.abc import Callable, Sequence
from typing import Protocol, Self, TypeVar

import zmq

from satlock_core import limits
from satlock_core.errors import InputError, SatlockError
from satlock_core.wire.addresses import SPOOL
from satlock_core.wire.chunks import ChunkSize, compress_chunk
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
_QUIET_S = 5.0
CHUNK_S = 3.0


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
        if address.startswith(SPOOL):
            raise InputError(
                f"{address}: only an operator's commands can use a spool; give a socket"
            )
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
    """Send a message and return its answer of the given type, or raise its refusal."""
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


def send_upload(
    wire: Wire,
    data: bytes,
    *,
    patch: bool = False,
    wait_s: float = 0.0,
    chunk_s: float = CHUNK_S,
    progress: Callable[[str, int, int], None] = lambda *_: None,
) -> str:
    """Send a plan or a model from where an earlier try stopped, and return what became of it.

    Each chunk should take `chunk_s`, and the link may be down for `wait_s` at a time.
    """
    asking = Chunk(sha256=content_id(data), size=len(data), offset=0, data=b"", patch=patch)
    chunk, size, received = asking, ChunkSize(chunk_s), 0
    began_s = heard_s = advanced_s = time.monotonic()
    while (sent_s := time.monotonic()) < advanced_s + wait_s + _VALIDATION_TIMEOUT_S:
        try:
            reply = request(wire, chunk, UploadState)
        except NoAnswer as silence:
            if chunk.data:
                size.note_loss()
            elif time.monotonic() < heard_s + wait_s:
                progress("Waiting for the link", received, len(data))
            elif received:
                raise NoAnswer(
                    f"the link went silent after {received:,} of {len(data):,} bytes; "
                    "send it again to resume, and give --wait to wait for the link"
                ) from silence
            else:
                raise
            chunk = asking
            continue
        heard_s = time.monotonic()
        size.note_reply(len(chunk.data), heard_s - sent_s)
        if patch and not reply.patch:  # the first chunk is empty, so nothing has been sent
            raise SatlockError("that controller is too old for --patch; upgrade it")
        if reply.state == "accepted":
            return reply.detail
        if reply.received > received:
            advanced_s = heard_s
        if reply.state == "validating":
            time.sleep(0.005)
        elif heard_s > began_s + _QUIET_S:
            progress("Uploading", reply.received, len(data))
        received = reply.received
        chunk = _next_chunk(asking, data, reply, size.bytes)
    raise NoAnswer("the upload makes no progress; try it again, which is safe")


def _next_chunk(asking: Chunk, data: bytes, state: UploadState, room: int) -> Chunk:
    """Return the chunk that follows what the controller has received.

    A link that takes the largest chunks is not worth the time that compression takes.
    """
    offset, slow = state.received, room < limits.CHUNK_BYTES
    packed = compress_chunk(data, offset, room) if state.takes_compressed and slow else None
    part = packed or data[offset : offset + room]
    return asking.model_copy(update={"offset": offset, "data": part, "compressed": bool(packed)})
