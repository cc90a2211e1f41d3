"""The daemon: one ZeroMQ socket and one clock around the service."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import zmq

from satlock_controller.process.clock import UtcClock
from satlock_controller.process.systemd import notify
from satlock_controller.service.access import LOCAL, Sender, read_allow_list, require_local
from satlock_controller.service.service import Outgoing, Service, Settings
from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.wire.keys import CONTROLLER, read_secret
from satlock_core.wire.messages import Refused, encode

log = logging.getLogger("satlock")
_LONGEST_WAIT_MS = 250
_WATCHDOG_S = 1.0


class _Gate:
    """Answers ZeroMQ's authenticator, on its thread: is this public key on the list?"""

    def __init__(self, allowed: dict[str, Sender]) -> None:
        self.allowed = allowed
        self.turned_away = 0

    def callback(self, domain: str, key: bytes) -> bool:
        listed = key.decode() in self.allowed
        self.turned_away += not listed
        return listed


def serve(
    address: str,
    settings: Settings,
    keys: Path | None,
    stop: threading.Event,
    on_ready: Callable[[str], None],
) -> None:
    """Run until `stop` is set. `on_ready` gets the address, with any `*` port filled in."""
    if keys is None:
        require_local(address)
        log.warning("no --keys, so anyone on this machine may connect, and nobody elsewhere can")
    gate = _Gate(read_allow_list(keys)) if keys else None
    clock = UtcClock() if settings.clock == "utc" else None
    with (
        contextlib.closing(Service(settings, clock.now_ms() if clock else 0)) as service,
        _listening(address, keys, gate) as socket,
    ):
        on_ready(socket.get_string(zmq.LAST_ENDPOINT))
        notify("READY=1")
        _loop(service, socket, clock, gate, stop)
        notify("STOPPING=1")


def _loop(
    service: Service,
    socket: zmq.Socket[bytes],
    clock: UtcClock | None,
    gate: _Gate | None,
    stop: threading.Event,
) -> None:
    """The time is checked between any two messages, so no flood of them can delay a slot."""
    next_watchdog_s = 0.0
    while not stop.is_set():
        wait_ms = _LONGEST_WAIT_MS
        if clock and (boundary_ms := service.next_boundary_ms()):
            wait_ms = max(0, min(wait_ms, boundary_ms - clock.now_ms()))
        readable = socket.poll(wait_ms)
        if clock:
            if moved_ms := clock.follow_step():
                log.warning("the clock stepped by %+.1f s", moved_ms / 1000)
                service.counters["clock_steps"] += 1
            _send(socket, service.advance(clock.now_ms()))
        if gate and gate.turned_away > service.refusals["unlisted-key"]:
            service.refuse(b"", Refused("unlisted-key", "a client's key is not on the list"))
            service.refusals["unlisted-key"] = gate.turned_away
        if readable:
            route, *frames = socket.recv_multipart(copy=False)
            if len(frames) == 1:
                sender = gate.allowed[str(frames[0].get("User-Id"))] if gate else LOCAL
                _send(socket, service.receive(route.bytes, sender, frames[0].bytes))
            else:
                _send(
                    socket, service.refuse(route.bytes, Refused("malformed", "one frame, please"))
                )
        if time.monotonic() >= next_watchdog_s:
            notify("WATCHDOG=1")
            next_watchdog_s = time.monotonic() + _WATCHDOG_S


def _send(socket: zmq.Socket[bytes], outgoing: Outgoing) -> None:
    """A ROUTER never blocks: it drops what a slow or vanished peer cannot take."""
    for route, message in outgoing:
        socket.send_multipart([route, encode(message)])


@contextlib.contextmanager
def _listening(address: str, keys: Path | None, gate: _Gate | None) -> Iterator[zmq.Socket[bytes]]:
    with contextlib.ExitStack() as stack:
        context: zmq.Context[zmq.Socket[bytes]] = stack.enter_context(zmq.Context())
        socket = stack.enter_context(context.socket(zmq.ROUTER))
        socket.linger = 0
        socket.ipv6 = "[" in address
        socket.maxmsgsize = limits.REQUEST_BYTES
        socket.rcvhwm, socket.sndhwm = 32, 4 * limits.SATELLITES
        socket.heartbeat_ivl, socket.heartbeat_timeout = 5_000, 15_000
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
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            raise InputError(
                f"cannot listen on {address} ({zmq.strerror(error.errno or 0)}); "
                "give a free port, like tcp://127.0.0.1:5555"
            ) from None
        yield socket
