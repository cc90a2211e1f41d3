"""Leaving some of a flight's devices to real ones, which connect to the harness's relay."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from satlock.flights.child_process import COMMAND, child
from satlock.flights.device_lines import socket_line
from satlock_core.errors import InputError, suggest
from satlock_core.mission.mission import Mission
from satlock_core.wire import messages as m
from satlock_core.wire.capabilities import Capabilities
from satlock_core.wire.client import Wire, ask_status, request
from satlock_hil.conform.session import Line
from satlock_hil.devices.ledger_key import ledger_blocks
from satlock_hil.real.relay import Relay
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
            if any(one.resolve() == (folder / g).resolve() for g, one in self.blocks.items()):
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


def greet(relay: Relay, control: Wire, before: m.Status) -> m.Status:
    """Wait until each real device is heard and fit to fly, and return the controller's status."""

    def look_at_the_controller() -> None:
        if sign := _sign_of_a_device(control, before, [one.name for one in relay.devices]):
            raise InputError(
                f"a device is connected straight to the controller ({sign}), where the harness "
                "cannot judge it; connect it to the harness's --listen address instead"
            )

    relay.greet(look_at_the_controller)
    status = ask_status(control, pools=True)
    if Capabilities.of(status).numbers_deliveries:
        relay.require_same_key(status, ledger_blocks(control))
    return status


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
