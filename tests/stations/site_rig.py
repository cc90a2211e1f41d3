"""The station process without its sockets, and the messages that its tests give it."""

import sqlite3

from satlock_controller.service.access import LOCAL
from satlock_controller.station import site as site_module
from satlock_controller.station.settings import StationSettings
from satlock_controller.station.site import Site
from satlock_core.station.station import KeyFolders
from satlock_core.wire import messages as m

START_MS = 1_800_000_000_000
MOUNT = m.Heartbeat(satellites=(), timelines=True, stations=("Graz",))


def at(seconds):
    return START_MS + round(1000 * seconds)


def contact(satellite, start_s, end_s):
    return m.Contact(
        order=f"{start_s:x}",
        satellite=satellite,
        station="Graz",
        start_ms=at(start_s),
        end_ms=at(end_s),
        setup_ms=0,
    )


def timeline(revision, *contacts, terminals=0):
    return m.Timeline(
        device="station", name="Graz", revision=revision, contacts=contacts, terminals=terminals
    )


def claim(satellite, start_s, end_s, number=START_MS):
    wanted = ((at(start_s), at(end_s)),)
    return m.Claim(
        satellite=satellite, station="Graz", number=number, until_ms=at(900), wanted=wanted
    )


class Rig:
    def __init__(self, folder):
        self.folder, self.now_s, self.site = folder, 0.0, None

    def start(self, controllers=("A", "B"), **changes):
        if self.site:
            self.site.close()
        keys = KeyFolders(self.folder / "blocks", self.folder / "deliveries")
        given = StationSettings("Graz", controllers, self.folder / "state", keys, **changes)
        self.site = Site(given, lambda: self.now_s)
        self.controllers = {one.address: one for one in self.site.controllers}

    def sent_to(self, address):
        controller = self.controllers[address]
        unsent, controller.unsent = controller.unsent, []
        return unsent

    def hear(self, address, message):
        self.sent_to(address)
        self.site.hear(self.controllers[address], m.encode(message))
        answers = self.sent_to(address)
        self.pushed = [message for _, message in self.site.advance()]
        return answers

    def bridge(self, message, sender=LOCAL):
        return [reply for _, reply in self.site.receive(b"bridge", sender, m.encode(message))]

    def shown(self):
        return self.bridge(MOUNT)[0]

    def wait(self, seconds):
        self.now_s += seconds
        return [message for _, message in self.site.advance()]

    def heartbeat(self, address="A"):
        self.wait(0.5)
        return self.sent_to(address)[-1]


def full_disk(*_):
    raise sqlite3.OperationalError("database or disk is full")


def started(tmp_path, monkeypatch):
    rig = Rig(tmp_path)
    monkeypatch.setattr(site_module, "now_ms", lambda: at(rig.now_s))
    rig.start()
    yield rig
    rig.site.close()
