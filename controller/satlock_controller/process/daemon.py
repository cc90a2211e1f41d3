"""The daemon: one ZeroMQ socket, one clock and perhaps a spool around the service."""

import contextlib
import logging
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import zmq

from satlock_controller.process.clock import UtcClock
from satlock_controller.process.gate import Gate
from satlock_controller.process.inbox import Inbox
from satlock_controller.process.listener import announce, answer, listening, send
from satlock_controller.process.read_pacer import ReadPacer
from satlock_controller.process.start_up import stage
from satlock_controller.process.systemd import Watchdog, running
from satlock_controller.service.access import require_local
from satlock_controller.service.service import Service
from satlock_controller.service.settings import Settings
from satlock_core.wire.addresses import SPOOL
from satlock_core.wire.keys import CONTROLLER, read_secret
from satlock_core.wire.messages import Refused

if TYPE_CHECKING:
    from satlock_controller.spool.board import BoardSpool

log = logging.getLogger("satlock")
_LONGEST_WAIT_MS = 250
_SPOOL_ROOM_MS, _BACKLOG_WAIT_MS = 300, 5
_NOWHERE = "inproc://nowhere"


def serve(
    address: str | None,
    settings: Settings,
    keys: Path | None,
    stop: threading.Event,
    reload: threading.Event,
    on_ready: Callable[[str], None],
) -> None:
    """Run until `stop` is set, and read the allow-list again whenever `reload` is.

    `on_ready` gets the address, with any `*` port filled in. Without one, only the spool is served.
    """
    if keys is None:
        require_local(address or "")
        log.warning("no --keys, so anyone on this machine may connect, and nobody elsewhere can")
    gate = Gate(keys) if keys else None
    clock = UtcClock() if settings.clock == "utc" else None
    with stage("reading the ledger and its plans"):
        service = Service(settings, clock.now_ms() if clock else 0)
    with contextlib.closing(service), listening(address or _NOWHERE, keys, gate) as socket:
        spool = open_spool(service, settings, gate)
        bound = socket.get_string(zmq.LAST_ENDPOINT) if address else f"{SPOOL}{settings.spool}"
        announce(bound, on_ready)
        with running():
            _loop(service, socket, clock, gate, spool, stop, reload)


def open_spool(service: Service, settings: Settings, gate: Gate | None) -> "BoardSpool | None":
    """Return the spool that the settings name, if they name one."""
    if not (settings.spool and gate):
        return None
    from satlock_controller.spool.board import BoardSpool  # brings libsodium, so only if needed

    secret_key = read_secret(gate.folder / f"{CONTROLLER}.secret")
    return BoardSpool(service, settings, secret_key, lambda: gate.allowed)


def _loop(
    service: Service,
    socket: zmq.Socket[bytes],
    clock: UtcClock | None,
    gate: Gate | None,
    spool: "BoardSpool | None",
    stop: threading.Event,
    reload: threading.Event,
) -> None:
    """Serve until `stop` is set, checking the time between messages so no flood delays a slot."""
    inbox, watchdog = Inbox(socket), Watchdog()
    reply = partial(answer, service, socket, gate)
    pacer = ReadPacer(service, inbox, clock) if clock else None
    turned_away = 0
    while not stop.is_set():
        wait_ms = 0 if inbox or (pacer and pacer.can_resume()) else _LONGEST_WAIT_MS
        if spool and spool.has_backlog:
            wait_ms = min(wait_ms, _BACKLOG_WAIT_MS)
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
        if gate and (more := gate.turned_away - turned_away):
            turned_away += more
            service.refuse(b"", Refused("unlisted-key", "a client's key is not on the list"))
            service.refusals["unlisted-key"] += more - 1
        for _ in range(inbox.fill() if readable else 0):
            service.refuse(b"", Refused("busy", "dropped a connection with too large a backlog"))
        if pacer:
            pacer.answer_next(reply)
        elif inbox:
            reply(inbox.take())
        if spool and not (clock and _is_near_boundary(service, clock.now_ms(), spool.bulletin_s)):
            send(socket, gate, spool.attend())
        watchdog.feed()


def _is_near_boundary(service: Service, now_ms: int, work_s: float) -> bool:
    """Return whether work of about this length could delay the next slot."""
    boundary_ms = service.next_boundary_ms()
    room_ms = min(max(_SPOOL_ROOM_MS, 2000 * work_s), service.shortest_slot_ms() / 2)
    return boundary_ms is not None and now_ms + room_ms > boundary_ms
