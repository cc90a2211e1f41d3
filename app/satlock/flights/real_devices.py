"""Leaving some of a flight's devices to real ones, which connect to the harness's relay."""

import contextlib
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from satlock.flights.child_process import COMMAND, child
from satlock.flights.device_lines import socket_line
from satlock_core.errors import InputError, SatlockError, suggest, warn
from satlock_core.files.system_names import system_name
from satlock_core.mission.mission import Mission
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire import messages as m
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.capabilities import Capabilities
from satlock_core.wire.client import Wire, ask_status, content_id, request
from satlock_hil.conform.exam import Line
from satlock_hil.devices.ledger_key import ledger_blocks
from satlock_hil.endpoint import Wiring
from satlock_hil.real.relay import START_AFRESH, Relay
from satlock_hil.real.station import RealStation
from satlock_hil.real.terminal import RealTerminal


@dataclass(frozen=True)
class RealDevices:
    """Which devices are real, and how the harness reaches them and their key."""

    names: Sequence[str]
    listen: str
    keys: Path | None
    wait_s: float
    ports: Mapping[str, str]
    blocks: Mapping[str, Path]
    deliveries: Mapping[str, Path]

    def check(self, mission: Mission) -> None:
        """Raise unless each is a device that this mission could give work to."""
        for name in self.names:
            _check_name(name, mission)
        stations = [name for name in self.names if name in mission.stations]
        for flag, given, takers, kind in (
            ("--port", self.ports, set(self.names) - set(stations), "satellite"),
            ("--blocks", self.blocks, set(self.names), "device"),
            ("--deliveries", self.deliveries, set(stations) & self.blocks.keys(), "station"),
        ):
            if others := given.keys() - takers:
                needs = ", and has --blocks" if given is self.deliveries else ""
                raise InputError(
                    f"{flag} {min(others)}: with --real, this is for a {kind} that is real{needs}"
                )
        for name, folder in self.blocks.items():
            if name in stations and not folder.is_dir():
                raise InputError(f"--blocks {folder}: no such folder; start the station first")
            copies = ((one, folder / system_name(g)) for g, one in self.blocks.items())
            if any(one.resolve() == copy.resolve() for one, copy in copies):
                raise InputError(
                    f"--blocks {folder}: a station would get both the copies of {name} and the "
                    "harness's blocks; give it a folder of its own"
                )
        if self.keys and self.ports:
            raise InputError("with --keys, run `satlock bridge terminal --key` in place of --port")

    def relay(self, mission: Mission, line: Line) -> Relay:
        terminals, stations = [], []
        for name in dict.fromkeys(self.names):
            if name in mission.stations:
                stations.append(RealStation(name, self.blocks.get(name), self.deliveries.get(name)))
            else:
                terminals.append(RealTerminal(name, self.blocks.get(name)))
        return Relay(line, terminals, stations, round(1000 * self.wait_s))

    @contextlib.contextmanager
    def relayed(self, mission: Mission, on_ready: Callable[[str], None]) -> Iterator[Relay]:
        """Listen for the devices, and bridge any serial ports. `on_ready` gets the address."""
        with contextlib.ExitStack() as stack:
            line = stack.enter_context(socket_line(self.listen, self.keys))
            address = line.address
            for path in dict.fromkeys(self.ports.values()):
                if not Path(path).is_char_device():
                    raise InputError(f"--port: {path} is not a serial port")
                bridge = [*COMMAND, "bridge", "terminal", "--port", path, "--to", address]
                stack.enter_context(child([*bridge, "--quiet"], None))
            on_ready(address)
            yield self.relay(mission, line)


def greet(relay: Relay, wiring: Wiring, to: str, mission: Mission, before: m.Status) -> m.Status:
    """Wait until each real device is heard and fit to fly, and return the controller's status."""
    control, names = wiring.control, [one.name for one in relay.devices]
    warn(
        "this flight orders real contacts, so THE REAL DEVICES WILL MOVE. They emit light and "
        "erase key. Keep people clear of them. Ctrl-C withdraws every contact."
    )

    def look_at_the_controller() -> None:
        if sign := _sign_of_a_device(control, before, names):
            raise InputError(
                f"a device is connected straight to the controller ({sign}), where the harness "
                "cannot judge it; connect it to the harness's --listen address instead"
            )

    relay.greet(look_at_the_controller, _pairs_so_far(relay, mission, before))
    relay.require_no_old_report()
    has_books = Capabilities.of(before).numbers_deliveries
    for name in sorted(relay.terminals.keys() & {pool.satellite for pool in before.pools}):
        if has_books:
            _show_inventory(relay.terminals[name], wiring)
    status = ask_status(control, pools=True)
    _require_no_mismatch(status, mission, to)
    if has_books:
        relay.require_same_key(status, ledger_blocks(control))
    return status


@contextlib.contextmanager
def stopping_early(relay: Relay, control: Wire, to: str, plan: Plan | None) -> Iterator[None]:
    """Leave no device flying, and cancel the harness's own plan, if a flight does not finish."""
    try:
        yield
    except BaseException:
        try:
            _withdraw(relay)
        finally:
            if plan:
                _cancel(control, to, content_id(encode_plan(plan)))
        raise


def _withdraw(relay: Relay) -> None:
    heard = relay.withdraw()
    if told := [name for name in heard if heard[name]]:
        warn(f"the flight ended early, so every contact was withdrawn from {', '.join(told)}")
    if untold := [name for name in heard if not heard[name]]:
        warn(
            f"{', '.join(untold)} MAY STILL BE FLYING: the flight ended early, and no heartbeat "
            "came after the contacts were withdrawn; make the equipment safe by hand"
        )


def _cancel(control: Wire, to: str, plan_id: str) -> None:
    may_hold_it = True
    try:
        with contextlib.suppress(SatlockError):
            control.exchange([])  # an interrupted request may have left its answer behind
            status = ask_status(control)
            if any(one and plan_id.startswith(one.id) for one in (status.plan, *status.waiting)):
                request(control, m.Cancel(plan=plan_id), m.Done)
            may_hold_it = False
    finally:
        if may_hold_it:
            warn(
                "the harness's plan could not be cancelled; before a device connects to that "
                f"controller, run `satlock cancel {plan_id[:12]} --to {shlex.quote(to)}`"
            )


def _pairs_so_far(relay: Relay, mission: Mission, status: m.Status) -> list[m.Pair]:
    """Return for each terminal the `pair` that the ledger has ordered, or else one of no bits."""
    if not mission.relay.pooled_stations:
        return []
    ordered = {one.satellite: one for one in status.pairings if one.totals}
    nothing = m.PairTotal(stations=(mission.stations[0], mission.stations[-1]), bits=0)
    return [ordered.get(n) or m.Pair(satellite=n, totals=(nothing,)) for n in relay.terminals]


def _show_inventory(terminal: RealTerminal, wiring: Wiring) -> None:
    """Have a controller that knows a terminal compare its opening inventory with the ledger.

    Only then does `pool-mismatch` show what the terminal brings, and can `reconcile` accept that.
    """

    def stated(token: int) -> list[bytes]:
        return [m.encode(p.model_copy(update={"token": token})) for p in terminal.opening_parts]

    books = request(wiring.control, m.BooksRequest(satellite=terminal.name), m.Books)
    if terminal.opening and books.takes_deliveries:
        heartbeat = m.encode(m.Heartbeat(satellites=(terminal.name,), deliveries=True))
        replies = map(m.decode, wiring.devices.exchange([heartbeat, *stated(0), heartbeat]))
        for asking in [one for one in replies if isinstance(one, m.InventoryRequest)][-1:]:
            wiring.devices.exchange(stated(asking.token))


def _require_no_mismatch(status: m.Status, mission: Mission, to: str) -> None:
    for name in mission.satellites:
        about = status.alarms.get(Alarm.POOL_MISMATCH, ())
        if differences := [one for one in about if one.startswith(f"{name}: ")]:
            raise InputError(
                f"a terminal and the ledger differ before the flight ({'; '.join(differences)}); "
                f"run `satlock reconcile {shlex.quote(name)} --to {shlex.quote(to)} --accept`, or "
                f"{START_AFRESH}"
            )


def _sign_of_a_device(control: Wire, before: m.Status, names: Sequence[str]) -> str:
    """Return what shows that a device has spoken to the controller since a status, or nothing."""
    status = ask_status(control)
    if status.refusals.get("unknown-name", 0) > before.refusals.get("unknown-name", 0):
        return "which has just refused a name that no plan has had"
    if Capabilities.of(status).serves_overviews and status.plan:
        for device in request(control, m.OverviewRequest(), m.Overview).devices:
            if device.name in names and (device.heard_ms or 0) > before.time_ms + 1:
                return f"which has just heard {device.name}"
    return ""


def _check_name(name: str, mission: Mission) -> None:
    devices, options = [*mission.stations, *mission.satellites], mission.options
    if name not in devices:
        raise InputError(f"--real: {mission.name} has no {name!r}; {suggest(name, devices)}")
    if name in mission.stations and name in mission.satellites:
        raise InputError(f"--real: {name!r} is both a station and a satellite; rename one")
    if name in mission.stations and mission.unit != "contact":
        raise InputError(
            f"--real: a mission of slots gives the station {name} nothing to do; "
            'set [rules] unit = "contact"'
        )
    useful = options.bits > 0
    busy = [
        names[index]
        for names, ends in (
            (mission.satellites, options.satellites),
            (mission.stations, options.stations),
        )
        for index in np.unique(ends[useful]).tolist()
        if index >= 0
    ]
    if name not in busy:
        some = f"; these can: {', '.join(busy[:8])}" if busy else ""
        raise InputError(f"--real: {name} can make no key in {mission.name}, so gets no work{some}")
