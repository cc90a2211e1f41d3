"""`hil --real` on a clock of the test's own, so that a minute takes a moment and never runs late.

The controller, the example terminal and the station's process are the shipped code, less sockets.
"""

import contextlib
import importlib
from collections import defaultdict
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import satlock
import terminal
from satlock.flights.real_devices import RealDevices
from satlock_controller.service.access import LOCAL
from satlock_controller.service.service import Service
from satlock_controller.service.settings import Settings
from satlock_controller.station.settings import StationSettings
from satlock_controller.station.site import Site
from satlock_core import times
from satlock_core.station.station import KeyFolders
from satlock_core.wire.messages import Refused, decode, encode
from satlock_hil import endpoint as emulated_endpoint
from satlock_hil.endpoint import Wiring
from satlock_hil.real import endpoint

BENCH_FILE = Path(__file__).parents[2] / "examples" / "bench.toml"
BENCH = satlock.load_scenario(BENCH_FILE).changed(slot_s=60)
TICK_MS = 100


class Link:
    """One device's connection to the rig, which stands in for the relay's socket."""

    def __init__(self, rig):
        self._rig, self.route, self.inbox = rig, bytes([len(rig.links)]), []
        rig.links[self.route] = self

    def send(self, frame):
        try:
            self._rig.arrived.append((self.route, decode(frame)))
        except Refused as refused:
            self._rig.arrived.append((self.route, refused))

    def receive(self):
        frames, self.inbox = self.inbox, []
        return frames


class Rig:
    def __init__(self, folder, monkeypatch, stack):
        self.folder, self._stack, self.now_ms = folder, stack, 1_800_000_000_000
        self.links, self.arrived, self.steps, self._outboxes = {}, [], [], defaultdict(list)
        clock = SimpleNamespace(
            time_ns=lambda: self.now_ms * 10**6,
            time=lambda: self.now_ms / 1000,
            monotonic=lambda: self.now_ms / 1000,
            sleep=lambda seconds: self.wait(round(1000 * seconds)),
        )
        for module in times, endpoint, emulated_endpoint, terminal:
            monkeypatch.setattr(module, "time", clock)
        self._monotonic = clock.monotonic
        self.start_controller()
        self.wires = [SimpleNamespace(exchange=partial(self._exchange, to)) for to in (b"c", b"d")]
        wiring, api = Wiring(*self.wires), importlib.import_module("satlock.api.hil")
        monkeypatch.setattr(api, "connected", lambda *_, **__: contextlib.nullcontext(wiring))
        monkeypatch.setattr(
            RealDevices,
            "relayed",
            lambda devices, mission, _: contextlib.nullcontext(devices.relay(mission, self)),
        )

    def start_controller(self, name="controller"):
        service = Service(Settings(self.folder / name, clock="utc"), self.now_ms)
        self.service = self._stack.enter_context(contextlib.closing(service))

    def terminal(
        self, name="P1S1", kind=terminal.Terminal, *, rate=4000, deliveries=True, state=""
    ):
        hardware = terminal.Hardware(rate, self.folder / "copies")
        device = kind(name, Link(self), hardware, self.folder / (state or name), 0.4, deliveries)
        device.log = lambda *_, **__: None
        self.steps.append(device.step)
        return device

    def station(self, name="Graz", *, folders=True, change=lambda message: [message], mount="auto"):
        """Start a station, whose messages go through `change`, and return `hil`'s arguments."""
        keys = KeyFolders(self.folder / f"{name}-blocks", self.folder / f"{name}-deliveries")
        state = self.folder / name
        settings = StationSettings(name, ("relay",), state, keys if folders else None, mount=mount)
        site = self._stack.enter_context(contextlib.closing(Site(settings, self._monotonic)))
        link, controller = Link(self), site.controllers[0]

        def step():
            for frame in link.receive():
                site.hear(controller, frame)
            site.advance()
            unsent, controller.unsent = controller.unsent, []
            for message in unsent:
                for changed in change(message):
                    link.send(encode(changed))

        self.steps.append(step)
        return {"blocks": {name: keys.blocks}, "deliveries": {name: keys.deliveries}}

    def fly(self, *real, scenario=BENCH, **settings):
        return satlock.hil(scenario, "rig", real=real, **{"slot_s": 1, "wait_s": 6} | settings)

    def wait(self, wait_ms, until=lambda: False):
        end_ms = self.now_ms + wait_ms
        while self.now_ms < end_ms and not until():
            self.now_ms = min(end_ms, (self.now_ms // TICK_MS + 1) * TICK_MS)
            self._post(self.service.advance(self.now_ms))
            for step in self.steps:
                step()

    def describe(self):
        return "on the rig"

    def receive(self, wait_s):
        self.wait(round(1000 * wait_s), until=lambda: self.arrived)
        arrived, self.arrived = self.arrived, []
        return arrived

    def send(self, route, frame):
        self.links[route].inbox.append(frame)

    def _exchange(self, route, frames):
        self.now_ms += 1
        self._post(self.service.advance(self.now_ms))
        for frame in frames:
            self._post(self.service.receive(route, LOCAL, frame))
        return self._outboxes.pop(route, [])

    def _post(self, outgoing):
        for route, message in outgoing:
            self._outboxes[route].append(encode(message))
