"""The daemon: one ZeroMQ socket and one clock around the service."""

import contextlib
import logging
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path

import zmq

from satlock_controller.process.clock import UtcClock
from satlock_controller.process.gate import Gate
from satlock_controller.process.inbox import Inbox
from satlock_controller.process.listener import announce, answer, listening, send
from satlock_controller.process.read_pacer import ReadPacer
from satlock_controller.process.start_up import stage
from satlock_controller.process.systemd import Watchdog, notify
from satlock_controller.service.access import require_local
from satlock_controller.service.service import Service
from satlock_controller.service.settings import Settings
from satlock_core.wire.messages import Refused

log = logging.getLogger("satlock")
_LONGEST_WAIT_MS = 250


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
    with contextlib.closing(service), listening(address, keys, gate) as socket:
        announce(socket, on_ready)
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
    inbox, watchdog = Inbox(socket), Watchdog()
    reply = partial(answer, service, socket, gate)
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
            send(socket, gate, service.advance(clock.now_ms()))
        if gate and gate.turned_away > service.refusals["unlisted-key"]:
            service.refuse(b"", Refused("unlisted-key", "a client's key is not on the list"))
            service.refusals["unlisted-key"] = gate.turned_away
        for _ in range(inbox.fill() if readable else 0):
            service.refuse(b"", Refused("busy", "dropped a connection with too large a backlog"))
        if pacer:
            pacer.answer_next(reply)
        elif inbox:
            reply(inbox.take())
        watchdog.feed()
