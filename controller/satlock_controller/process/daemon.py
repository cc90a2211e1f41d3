"""The daemon: one ZeroMQ socket and one clock around the service."""

import contextlib
import errno
import logging
import socket as system
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import zmq

from satlock_controller.process.clock import UtcClock
from satlock_controller.process.gate import KEY_TAG_BYTES, Gate
from satlock_controller.process.inbox import Inbox, Received
from satlock_controller.process.read_pacer import ReadPacer
from satlock_controller.process.start_up import stage
from satlock_controller.process.systemd import notify
from satlock_controller.service.access import LOCAL, require_local
from satlock_controller.service.dispatch import Outgoing
from satlock_controller.service.service import Service
from satlock_controller.service.settings import Settings
from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.wire.keys import CONTROLLER, read_secret
from satlock_core.wire.messages import Ping, Refused, decode, encode
from satlock_core.wire.sockets import configure

log = logging.getLogger("satlock")
_LONGEST_WAIT_MS = 250
_WATCHDOG_S = 1.0


def serve(
    address: str,
    settings: Settings,
    keys: Path | None,
    stop: threading.Event,
    reload: threading.Event,
    on_ready: Callable[[str], None],
) -> None:
    """Run until `stop` is set, and read the allow-list again whenever `reload` is.

    `on_ready` gets the address, with any `*` port filled in.
    """
    if keys is None:
        require_local(address)
        log.warning("no --keys, so anyone on this machine may connect, and nobody elsewhere can")
    gate = Gate(keys) if keys else None
    clock = UtcClock() if settings.clock == "utc" else None
    with stage("reading the ledger and its plans"):
        service = Service(settings, clock.now_ms() if clock else 0)
    with contextlib.closing(service), _listening(address, keys, gate) as socket:
        bound = socket.get_string(zmq.LAST_ENDPOINT)
        on_ready(bound)
        notify(f"STATUS=Listening on {bound}")
        notify("READY=1")
        _loop(service, socket, clock, gate, stop, reload)
        notify("STOPPING=1")


def _loop(
    service: Service,
    socket: zmq.Socket[bytes],
    clock: UtcClock | None,
    gate: Gate | None,
    stop: threading.Event,
    reload: threading.Event,
) -> None:
    """Serve until `stop` is set, checking the time between messages so no flood delays a slot."""
    inbox, next_watchdog_s = Inbox(socket), 0.0
    answer = partial(_answer, service, socket, gate)
    pacer = ReadPacer(service, inbox, clock) if clock else None
    while not stop.is_set():
        wait_ms = 0 if inbox or (pacer and pacer.can_resume()) else _LONGEST_WAIT_MS
        if clock and (boundary_ms := service.next_boundary_ms()):
            wait_ms = max(0, min(wait_ms, boundary_ms - clock.now_ms()))
        readable = socket.poll(wait_ms)
        if gate and reload.is_set():
            reload.clear()
            gate.reload()
        if clock:
            if moved_ms := clock.follow_step():
                service.note_clock_step(moved_ms)
            _send(socket, gate, service.advance(clock.now_ms()))
        if gate and gate.turned_away > service.refusals["unlisted-key"]:
            service.refuse(b"", Refused("unlisted-key", "a client's key is not on the list"))
            service.refusals["unlisted-key"] = gate.turned_away
        for _ in range(inbox.fill() if readable else 0):
            service.refuse(b"", Refused("busy", "dropped a connection with too large a backlog"))
        if pacer:
            pacer.answer_next(answer)
        elif inbox:
            answer(inbox.take())
        if time.monotonic() >= next_watchdog_s:
            notify("WATCHDOG=1")
            next_watchdog_s = time.monotonic() + _WATCHDOG_S


def _answer(
    service: Service, socket: zmq.Socket[bytes], gate: Gate | None, received: Received
) -> None:
    """Pass one message to the service as its sender's, and send the answers.

    With keys, a route begins with its key's tag, so orders stop once it is withdrawn.
    """
    route, key, frame = received
    if gate and key not in gate.allowed:
        _send(socket, None, _turn_away(service, route, frame))
        return
    sender, route = (gate.allowed[key], gate.tag_of[key] + route) if gate else (LOCAL, route)
    if frame is None:
        _send(socket, gate, service.refuse(route, Refused("malformed", "one frame, please")))
    else:
        _send(socket, gate, service.receive(route, sender, frame))


def _turn_away(service: Service, route: bytes, frame: bytes | None) -> Outgoing:
    """Return the refusal for a key that was withdrawn while its connection was open.

    A ping is still echoed, because a client waits for that before it reads a refusal.
    """
    with contextlib.suppress(Refused):
        if isinstance(ping := decode(frame or b""), Ping):
            return [(route, ping)]
    return service.refuse(route, Refused("forbidden", "this key is no longer on the list"))


def _send(socket: zmq.Socket[bytes], gate: Gate | None, outgoing: Outgoing) -> None:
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
            raise InputError(f"cannot listen on {address} (it is in use); give another path")


@contextlib.contextmanager
def _listening(address: str, keys: Path | None, gate: Gate | None) -> Iterator[zmq.Socket[bytes]]:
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
            raise InputError(
                f"cannot listen on {address} ({zmq.strerror(error.errno or 0)}); "
                "give a free port, like tcp://127.0.0.1:5555"
            ) from None
        yield socket
