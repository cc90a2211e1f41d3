"""The sockets around a site: one that its bridges connect to, and one to each controller."""

import contextlib
import logging
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import zmq

from satlock_controller.process.gate import Gate
from satlock_controller.process.inbox import Inbox
from satlock_controller.process.listener import announce, answer, listening, send
from satlock_controller.process.systemd import Watchdog, running
from satlock_controller.service.access import require_local
from satlock_controller.station.settings import StationSettings
from satlock_controller.station.site import Controller, Site
from satlock_core.files.failures import folder_error
from satlock_core.files.locking import locked_folder
from satlock_core.station.secret_files import make_folder
from satlock_core.wire.client import Connection, NoAnswer
from satlock_core.wire.keys import Credentials
from satlock_core.wire.messages import Refused, encode

log = logging.getLogger("satlock")


def serve(
    address: str,
    settings: StationSettings,
    credentials: Sequence[Credentials | None],
    keys: Path | None,
    stop: threading.Event,
    reload: threading.Event,
    on_ready: Callable[[str], None],
) -> None:
    """Run until `stop` is set, and read the bridges' allow-list again whenever `reload` is.

    The `credentials` are for each controller in turn. `on_ready` gets the address that was bound.
    """
    if keys is None:
        require_local(address, "give this station readings")
    gate = Gate(keys) if keys else None
    with contextlib.ExitStack() as stack:
        wires = [
            stack.enter_context(Connection(*one))
            for one in zip(settings.controllers, credentials, strict=True)
        ]
        stack.enter_context(_alone_in([settings.state, *(settings.key_folders or ())]))
        site = stack.enter_context(contextlib.closing(Site(settings)))
        socket = stack.enter_context(listening(address, keys, gate))
        announce(socket.get_string(zmq.LAST_ENDPOINT), on_ready)
        with running():
            _loop(site, socket, wires, gate, stop, reload)


def _loop(
    site: Site,
    socket: zmq.Socket[bytes],
    wires: list[Connection],
    gate: Gate | None,
    stop: threading.Event,
    reload: threading.Event,
) -> None:
    """Take one message from each socket in turn, so that no backlog holds up the heartbeats."""
    inbox, watchdog, turned_away = Inbox(socket), Watchdog(), 0
    links = list(zip(site.controllers, wires, strict=True))
    while not stop.is_set():
        for controller, wire in links:
            _flush(controller, wire)
        poller = zmq.Poller()  # a connection that was made afresh has a new socket
        for one in (socket, *(wire.socket for wire in wires)):
            poller.register(one, zmq.POLLIN)
        readable = dict(poller.poll(0 if inbox else math.ceil(1000 * site.wait_s())))
        if gate and reload.is_set():
            reload.clear()
            gate.reload()
        if gate and gate.turned_away > turned_away:
            turned_away = gate.turned_away
            site.refuse(b"", Refused("unlisted-key", "a client's key is not on the list"))
        if socket in readable and inbox.fill():
            site.refuse(b"", Refused("busy", "dropped a connection with too large a backlog"))
        if inbox:
            answer(site, socket, gate, inbox.take())
        for controller, wire in links:
            if wire.socket in readable:
                site.hear(controller, wire.socket.recv())
        send(socket, gate, site.advance())
        watchdog.feed()


def _flush(controller: Controller, wire: Connection) -> None:
    if controller.needs_reset:
        wire.reset()
    unsent, controller.unsent, controller.needs_reset = controller.unsent, [], False
    with contextlib.suppress(NoAnswer):  # its queue was full, and the controller will ask again
        wire.send([encode(message) for message in unsent])


@contextlib.contextmanager
def _alone_in(folders: Sequence[Path]) -> Iterator[None]:
    """Make the station's folders, and keep every other station out of them."""
    with contextlib.ExitStack() as stack:
        for folder in folders:
            try:
                make_folder(folder)
                stack.enter_context(locked_folder(folder, rival="station"))
            except OSError as error:
                raise folder_error(folder, error) from None
        yield
