"""The socket that devices connect to, which a controller and a station both have."""

import contextlib
import errno
import socket as system
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol

import zmq

from satlock_controller.process.gate import KEY_TAG_BYTES, Gate
from satlock_controller.process.inbox import Received
from satlock_controller.process.systemd import notify
from satlock_controller.service.access import LOCAL, Sender
from satlock_core import limits
from satlock_core.errors import InputError, SatlockError
from satlock_core.files.failures import error_for
from satlock_core.wire.keys import CONTROLLER, read_secret
from satlock_core.wire.messages import Outgoing, Ping, Refused, decode, encode
from satlock_core.wire.sockets import configure


class Answerer(Protocol):
    def receive(self, route: bytes, sender: Sender, frame: bytes) -> Outgoing:
        """Return the answers to one frame."""

    def refuse(self, route: bytes, refused: Refused) -> Outgoing:
        """Take note of a refusal, and return the message that tells the sender of it."""


def announce(bound: str, on_ready: Callable[[str], None]) -> None:
    """Tell the caller and systemd that the process is ready, and which address it has bound."""
    on_ready(bound)
    notify(f"STATUS=Listening on {bound}")
    notify("READY=1")


def answer(
    service: Answerer, socket: zmq.Socket[bytes], gate: Gate | None, received: Received
) -> None:
    """Pass one message to the service as its sender's, and send the answers.

    With keys, a route begins with its key's tag, so orders stop once it is withdrawn.
    """
    route, key, frame = received
    if gate and key not in gate.allowed:
        send(socket, None, _turn_away(service, route, frame))
        return
    sender, route = (gate.allowed[key], gate.tag_of[key] + route) if gate else (LOCAL, route)
    if frame is None:
        send(socket, gate, service.refuse(route, Refused("malformed", "one frame, please")))
    else:
        send(socket, gate, service.receive(route, sender, frame))


def _turn_away(service: Answerer, route: bytes, frame: bytes | None) -> Outgoing:
    """Return the refusal for a key that was withdrawn while its connection was open.

    A ping is still echoed, because a client waits for that before it reads a refusal.
    """
    with contextlib.suppress(Refused):
        if isinstance(ping := decode(frame or b""), Ping):
            return [(route, ping)]
    return service.refuse(route, Refused("forbidden", "this key is no longer on the list"))


def send(socket: zmq.Socket[bytes], gate: Gate | None, outgoing: Outgoing) -> None:
    """Send each message, unless its key has been withdrawn.

    A ROUTER never blocks: it drops what a slow or vanished peer cannot take.
    """
    for route, message in outgoing:
        if gate is None:
            socket.send_multipart([route, encode(message)])
        elif route[:KEY_TAG_BYTES] in gate.tags:
            socket.send_multipart([route[KEY_TAG_BYTES:], encode(message)])


def _require_free(address: str) -> None:
    """Refuse an ipc:// path that holds a file or a live socket.

    Binding to ipc:// deletes whatever is at the path, even another controller's socket.
    """
    path = address.removeprefix("ipc://")
    if path == address or not Path(path).exists():
        return
    if not Path(path).is_socket():
        raise InputError(f"cannot listen on {address} (a file is there); give another path")
    with system.socket(system.AF_UNIX) as probe:
        probe.settimeout(1)
        if probe.connect_ex(path) != errno.ECONNREFUSED:  # as one left by a crash answers
            raise SatlockError(f"cannot listen on {address} (it is in use); give another path")


@contextlib.contextmanager
def listening(address: str, keys: Path | None, gate: Gate | None) -> Iterator[zmq.Socket[bytes]]:
    with contextlib.ExitStack() as stack:
        context: zmq.Context[zmq.Socket[bytes]] = stack.enter_context(zmq.Context())
        socket = stack.enter_context(context.socket(zmq.ROUTER))
        configure(socket, address)
        socket.maxmsgsize = limits.REQUEST_BYTES
        socket.rcvhwm, socket.sndhwm = 0, 4 * limits.SATELLITES  # see Inbox
        if keys:
            from zmq.auth.thread import ThreadAuthenticator  # brings asyncio, so only if needed

            socket.curve_secretkey = read_secret(keys / f"{CONTROLLER}.secret")
            socket.curve_server = True
            # With a domain enforced, a missing authenticator turns everyone away.
            socket.zap_domain, socket.zap_enforce_domain = b"satlock", True
            authenticator = ThreadAuthenticator(context)
            authenticator.start()
            stack.callback(authenticator.stop)
            authenticator.configure_curve_callback("satlock", gate)
        _require_free(address)
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            raise error_for(
                error,
                f"cannot listen on {address} ({zmq.strerror(error.errno or 0)}); "
                "give a free port of this machine",
            ) from None
        yield socket
