"""Run by `make mount-trial`: mounts that fail under a controller on UTC, polled once a second."""

import contextlib
import time

import pytest

import satlock
from satlock.flights.controller_process import ControllerProcess
from satlock_controller.service.settings import Settings
from satlock_core.times import now_ms
from satlock_core.wire import messages as m
from satlock_core.wire.client import Connection, ask_status
from stations.equipment import bridge, evening_plan
from stations.indi_relay import Relay, on_pty
from stations.ten_micron import FOLLOWING, PARKED, STOPPED, TenMicron
from support import wait_for
from talking import say

SLOT_S = 10


class Flight:
    """The evening from just before its first contact, with that station's mount emulated."""

    def __init__(self, stack, folder):
        self.mount, relay = TenMicron(), Relay(stack, folder, "indi_lx200_10micron", ["M"])
        relay.connect("M", on_pty(stack, self.mount))
        plan = evening_plan()
        _, station, start, _ = plan.schedule[0].tolist()
        controller = stack.enter_context(ControllerProcess(Settings(folder / "state", "plan")))
        self.wire = stack.enter_context(Connection(controller.address))
        plan = plan.moved((now_ms() // 1000 - (start - 2) * SLOT_S) * 1000, 1000 * SLOT_S)
        self.mission, self.station = plan.mission, plan.mission.stations[station]
        satlock.upload(plan, controller.address)
        given = "--station", self.station, "--mount", "M", "--server", relay.server
        stack.enter_context(bridge(folder / "log", "indi", *given, "--to", controller.address))
        self.wait(lambda: self.has_work() and self.mount.status == FOLLOWING)
        polls = self.mount.polls()
        self.wait(lambda: self.mount.polls() > polls + 1)

    def has_work(self):
        """Play the satellites and the sensors, and return whether any satellite uses the station."""
        readings = [m.SkyReading(station=name, clear=True) for name in self.mission.stations]
        heartbeat = m.Heartbeat(satellites=self.mission.satellites, timelines=True)
        heard = say(self.wire, *readings, heartbeat)
        timelines = {t.name: t.contacts for t in heard if isinstance(t, m.Timeline)}
        contacts = [one for own in timelines.values() for one in own]
        return any(one.station == self.station and one.end_ms > now_ms() for one in contacts)

    def alarm(self):
        return " ".join(ask_status(self.wire).alarms.get("unfit-mount", ()))

    def wait(self, condition):
        def step():
            time.sleep(0.1)
            self.has_work()
            return condition()

        wait_for(step, 90)


@pytest.mark.parametrize(
    ("name", "value"), [("dead", True), ("status", PARKED), ("status", STOPPED)]
)
def test_a_failed_mount_loses_its_work_within_two_slots(tmp_path, name, value):
    with contextlib.ExitStack() as stack:
        flight = Flight(stack, tmp_path)
        failed_s = time.monotonic()
        setattr(flight.mount, name, value)
        flight.wait(flight.alarm)
        alarm, alarm_s = flight.alarm(), time.monotonic() - failed_s
        flight.wait(lambda: not flight.has_work())
        idle_s = time.monotonic() - failed_s
    print(f"\n{alarm}: the alarm came after {alarm_s:.1f} s, and work ended after {idle_s:.1f} s")
    assert idle_s < 2 * SLOT_S


def test_a_lost_halt_is_reported_within_two_slots(tmp_path):
    with contextlib.ExitStack() as stack:
        flight = Flight(stack, tmp_path)
        flight.mount.lost, ordered_s = {"Q"}, time.monotonic()
        say(flight.wire, m.Outage(name=flight.station))
        flight.wait(lambda: "may still be tracking" in flight.alarm())
        alarm_s = time.monotonic() - ordered_s
        flight.mount.lost = set()
        flight.wait(lambda: not flight.alarm())
    print(f"\nA lost halt: the alarm came {alarm_s:.1f} s after the outage")
    assert alarm_s < 2 * SLOT_S and flight.mount.status != FOLLOWING
