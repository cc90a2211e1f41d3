"""Messages that wait for the service, within a limit on memory.

libzmq can abort if a peer closes while its receive queue is full, even with heartbeats on only at
the peer. So that queue has no limit, and is emptied into this one, which has.
"""

import contextlib
import os
import socket as system
from collections import Counter, deque
from typing import NamedTuple

import zmq

from satlock_core.limits import MIB

_MOST_BYTES = 32 * MIB
_OVERHEAD_BYTES = 256  # of keeping one message
_MOST_AT_ONCE = 1000  # a few milliseconds' work


class Received(NamedTuple):
    route: bytes
    public_key: str
    frame: bytes | None
    """The message's one frame, or None if it had several."""

    @property
    def size_bytes(self) -> int:
        return len(self.frame or b"") + _OVERHEAD_BYTES


class Inbox:
    """The waiting messages. Connections take turns, so one's backlog holds up no other."""

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self._socket = socket
        self._queues: dict[bytes, deque[Received]] = {}
        self._descriptors: dict[bytes, int] = {}
        self._bytes: Counter[bytes] = Counter()
        self._total_bytes = 0
        self._deferred: set[bytes] = set()

    def __bool__(self) -> bool:
        return len(self._queues) > len(self._deferred)

    def fill(self) -> int:
        """Take in what has arrived, and return how many backlogs had to be dropped."""
        dropped = 0
        for _ in range(_MOST_AT_ONCE):
            try:
                route, first, *more = self._socket.recv_multipart(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                break
            key = str(first.get("User-Id")) if self._socket.curve_server else ""
            message = Received(route.bytes, key, None if more else first.bytes)
            if message.route not in self._queues:
                self._queues[message.route] = deque()
                self._descriptors[message.route] = int(first.get(zmq.SRCFD))
            self._queues[message.route].append(message)
            self._bytes[message.route] += message.size_bytes
            self._total_bytes += message.size_bytes
            if self._total_bytes > _MOST_BYTES:
                self._disconnect(self._bytes.most_common(1)[0][0])
                dropped += 1
        return dropped

    def peek(self) -> Received:
        return next(
            queue[0] for route, queue in self._queues.items() if route not in self._deferred
        )

    def defer(self) -> None:
        """Keep the next message's turn for later. Its connection waits, to stay in order."""
        self._deferred.add(self.peek().route)

    def resume(self) -> bool:
        """Let the deferred messages come next, and return whether there were any."""
        deferred, self._deferred = self._deferred, set()
        return bool(deferred)

    def take(self) -> Received:
        route = self.peek().route
        queue = self._queues.pop(route)
        message = queue.popleft()
        self._bytes[route] -= message.size_bytes
        self._total_bytes -= message.size_bytes
        if queue:
            self._queues[route] = queue
        else:
            del self._bytes[route], self._descriptors[route]
        return message

    def _disconnect(self, route: bytes) -> None:
        """Drop a connection and its backlog.

        Nothing dropped was acknowledged, so the peer connects again and repeats it.
        """
        del self._queues[route]
        self._deferred.discard(route)
        self._total_bytes -= self._bytes.pop(route)
        with contextlib.suppress(OSError):  # it may have gone already
            copy = os.dup(self._descriptors.pop(route))
            try:
                connection = system.socket(fileno=copy)
            except OSError:
                os.close(copy)
                raise
            with connection:
                connection.getpeername()  # raises unless the number still names a connection
                connection.shutdown(system.SHUT_RDWR)
