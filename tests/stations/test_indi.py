"""The INDI bridge against Debian's 10micron driver, out of simulation, on an emulated mount."""

import contextlib
import logging
import signal
import time
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import pytest

import satlock
from satlock.flights.controller_process import ControllerProcess
from satlock_controller.bridges import indi_motion
from satlock_controller.bridges.indi import Mounts
from satlock_controller.bridges.station_timeline import StationTimeline
from satlock_controller.bridges.stop_record import StopRecord
from satlock_controller.service.settings import Settings
from satlock_core.errors import SatlockError
from satlock_core.plan.plan_file import encode_plan
from satlock_core.times import now_ms
from satlock_core.wire import messages as m
from satlock_core.wire.client import Connection, ask_status, send_upload
from stations.equipment import bridge, evening_plan
from stations.indi_relay import Relay, on_pty
from stations.ten_micron import FOLLOWING, PARKED, PARKING, SIDEREAL, STILL, STOPPED, TenMicron
from support import START_MS, wait_for
from talking import say

TLE = (
    "1 41731U 16051A   16354.50000000  .00000384  00000-0  18802-4 0  9991\n"
    "2 41731  97.3698 268.1064 0013349 175.8929 309.0190 15.23916091 19160"
)
HAND_OVER = ["TLEL", "TLEP", "TLES"]


STOP = "M has stopped; when it is safe, set it tracking at the mount itself, or park and unpark it"
ON_ITS_WAY = "M is still on its way to park"


@pytest.fixture
def serve(tmp_path):
    """Return a function that gives a relay, and the emulated mount behind each of its drivers."""
    with contextlib.ExitStack() as stack:

        def start(*devices, poll_ms=50):
            relay = Relay(stack, tmp_path, "indi_lx200_10micron", devices)
            emulators = [TenMicron() for _ in devices]
            for device, emulator in zip(devices, emulators, strict=True):
                relay.set("Number", device, "POLLING_PERIOD", PERIOD_MS=poll_ms)
                relay.connect(device, on_pty(stack, emulator))
            wait_for(lambda: all(emulator.polls() for emulator in emulators))
            return relay, *emulators

        yield start


@pytest.fixture
def site(serve, tmp_path):
    relay, mount = serve("M")
    mounts = Mounts(relay.address, ["M"], "A", tmp_path)
    site = SimpleNamespace(relay=relay, mount=mount, mounts=mounts, folder=tmp_path)
    yield site
    if mount.status == PARKING:  # closing waits for a park to end
        mount.status = PARKED
    with contextlib.suppress(SatlockError):
        site.mounts.close()


def restart(site, meanwhile):
    """Replace the bridge as if it were killed. The driver sees the mount change in between."""
    site.mounts._disconnect()
    site.mount.status = meanwhile
    wait_for(polled(site.mount, 3))
    site.mounts = Mounts(site.relay.address, ["M"], "A", site.folder)
    site.mounts.follow((), START_MS)  # it takes many polls to connect


def contact(name, start_s, end_s, tle=TLE, setup_s=0):
    times = {"start_ms": START_MS + 1000 * start_s, "end_ms": START_MS + 1000 * end_s}
    return m.Contact(
        order=name, satellite=name, station="A", setup_ms=1000 * setup_s, tle=tle, **times
    )


A = contact("a", 0, 300)


def follow(mounts, time_s, *contacts, until):
    """Follow the contacts, with the clock held, and return every trouble until a condition."""
    troubles = set()

    def step():
        mounts.follow(contacts, START_MS + 1000 * time_s)
        troubles.add(mounts.trouble)
        return until()

    wait_for(step)
    return troubles


def polled(mount, times=20):
    """Return the condition that the driver has polled more often than a verdict takes."""
    before = mount.polls()
    return lambda: mount.polls() > before + times


def track(site, one=A):
    follow(site.mounts, 0, one, until=lambda: site.mount.status == FOLLOWING)
    assert follow(site.mounts, 0, one, until=polled(site.mount, 3)) == {""}


def test_a_contact_is_loaded_ahead_tracked_from_its_start_and_halted_when_cut(site, caplog):
    caplog.set_level(logging.INFO)
    mounts, mount, one = site.mounts, site.mount, contact("Q#1", 100, 190)
    follow(mounts, 0, one, until=polled(mount, 3))
    assert mount.commands() == []
    follow(mounts, 99, one, until=lambda: "TLEP" in mount.commands())
    follow(mounts, 99, one, until=polled(mount, 3))
    elements, window = (command for command in mount.heard if command.startswith("TLE"))
    assert elements == f"TLEL0Q-1\n{TLE}".replace("\n", "$0a")
    julian_day, minutes = window.removeprefix("TLEP").split(",")
    assert float(julian_day) == pytest.approx(one.start_ms / 864e5 + 2440587.5, abs=1e-7)
    assert minutes == "17"
    assert follow(mounts, 100, one, until=polled(mount)) == {""}
    assert mount.commands() == HAND_OVER
    assert follow(mounts, 150, until=lambda: "M has halted" in caplog.text) == {""}
    assert mount.commands() == [*HAND_OVER, "Q"] and mount.status == SIDEREAL


def test_the_window_is_sent_again_only_when_an_extension_is_about_to_outrun_it(site):
    track(site)
    follow(site.mounts, 290, contact("a", 0, 900), until=polled(site.mount, 3))
    longer = contact("a", 0, 2000)
    follow(site.mounts, 890, longer, until=polled(site.mount, 3))
    assert site.mount.commands() == HAND_OVER
    again = [*HAND_OVER, "TLEP", "TLES"]
    assert follow(site.mounts, 1190, longer, until=lambda: site.mount.commands() == again) == {""}


def test_a_driver_that_takes_five_seconds_over_the_window_holds_nothing_up(site):
    site.mount.slow, times_s = True, []
    troubles = follow(
        site.mounts,
        0,
        A,
        until=lambda: times_s.append(time.monotonic()) or site.mount.status == FOLLOWING,
    )
    assert troubles == {""} and times_s[-1] - times_s[0] > 4.5
    assert max(later - earlier for earlier, later in pairwise(times_s)) < 3


def test_each_mount_keeps_one_contact_and_what_is_left_unserved_is_said(serve, caplog, tmp_path):
    relay, first, second = serve("M", "N")
    a, b, c = contact("a", 0, 60), contact("b", 10, 120), contact("c", 50, 180)
    with contextlib.closing(Mounts(relay.address, ["M", "N"], "A", tmp_path)) as mounts:
        old = contact("old", 0, 60, tle="")
        follow(mounts, 55, a, b, c, old, until=lambda: first.status == second.status == FOLLOWING)
        assert "no mount is free for c" in caplog.text and "no orbit for old" in caplog.text
        follow(mounts, 60, b, c, until=lambda: first.commands().count("TLES") == 2)
    assert first.commands() == 2 * [*HAND_OVER, "Q"] and second.commands() == [*HAND_OVER, "Q"]
    assert [command[5] for command in first.heard if command.startswith("TLEL")] == ["a", "c"]


def test_a_refusal_is_held_until_its_contact_would_have_ended(site):
    mounts, site.mount.refusing = site.mounts, True
    follow(mounts, 0, A, until=lambda: mounts.trouble)
    [trouble] = follow(mounts, 299, until=polled(site.mount))
    assert "left SAT_TRACKING_STAT in the state Alert" in trouble and "Slew failed" in trouble
    assert follow(mounts, 300, until=lambda: True) == {""}


def test_a_halt_outlasts_a_lost_server(site):
    track(site)
    site.relay.cut()
    follow(site.mounts, 1, A, until=lambda: "is lost" in site.mounts.trouble)
    follow(site.mounts, 2, until=lambda: site.mount.status == SIDEREAL and not site.mounts.trouble)


def test_a_lost_halt_is_repeated_and_reported_until_the_mount_is_seen_at_rest(site, caplog):
    mounts, mount = site.mounts, site.mount
    site.relay.drop_logs()  # so that only its coordinates show what the mount does
    track(site)
    mount.lost = {"Q"}
    follow(mounts, 1, until=lambda: mounts.trouble)
    assert caplog.records[-1].levelname == "ERROR" and "M may still be tracking" in mounts.trouble
    with pytest.raises(SatlockError, match="M may still be tracking"):
        mounts.close()
    mount.lost = set()
    follow(mounts, 2, until=lambda: not mounts.trouble)
    assert mount.status == SIDEREAL


def test_a_mount_that_falls_back_to_the_stars_has_left_its_satellite(site):
    site.relay.drop_logs()
    track(site)
    site.mount.status = SIDEREAL
    follow(site.mounts, 10, A, until=lambda: site.mounts.trouble)
    assert follow(site.mounts, 299, until=polled(site.mount)) == {"M has left a"}
    assert follow(site.mounts, 300, until=lambda: True) == {""}


def test_a_mount_may_stand_still_during_the_setup_but_not_after_it(site):
    site.mount.after_track, one = STILL, contact("a", 0, 300, setup_s=30)
    assert follow(site.mounts, 29, one, until=polled(site.mount)) == {""}
    follow(site.mounts, 31, one, until=lambda: "M has stopped" in site.mounts.trouble)


def test_a_stopped_mount_is_left_alone_until_someone_sets_it_tracking(site):
    track(site)
    site.mount.status = STOPPED
    follow(site.mounts, 0, A, until=lambda: site.mounts.trouble)
    later = contact("b", 900, 990)
    [trouble] = follow(site.mounts, 900, later, until=polled(site.mount))
    assert "M has stopped" in trouble and site.mount.commands() == [*HAND_OVER, "Q"]
    site.mount.status = SIDEREAL
    follow(site.mounts, 901, later, until=lambda: site.mount.status == FOLLOWING)


def test_a_stop_outlasts_a_reconnected_driver_and_a_restarted_bridge(site):
    track(site)
    site.mount.status = STOPPED
    follow(site.mounts, 0, A, until=lambda: "Q" in site.mount.commands())
    site.relay.set("Switch", "M", "CONNECTION", DISCONNECT="On")
    follow(site.mounts, 0, A, until=lambda: "not connected" in site.mounts.trouble)
    site.relay.connect("M")
    assert STOP in follow(site.mounts, 0, A, until=polled(site.mount))
    restart(site, STOPPED)
    assert STOP in follow(site.mounts, 0, A, until=polled(site.mount))
    assert site.mount.commands().count("TLES") == 1
    site.mount.status = PARKED
    follow(site.mounts, 0, until=lambda: "M is parked" in site.mounts.trouble)
    restart(site, STILL)
    site.relay.set("Switch", "M", "TELESCOPE_PARK", UNPARK="On")
    follow(site.mounts, 0, A, until=lambda: site.mount.status == FOLLOWING)


def test_a_stop_during_a_contact_is_noticed_by_a_bridge_that_starts_after_it(site):
    track(site)
    restart(site, STOPPED)
    follow(site.mounts, 0, A, until=lambda: "Q" in site.mount.commands())
    assert follow(site.mounts, 0, A, until=polled(site.mount)) == {STOP}
    assert site.mount.commands() == [*HAND_OVER, "Q"]


def test_a_stop_between_contacts_is_noticed_even_by_a_driver_that_has_yet_to_poll(site):
    site.relay.set("Switch", "M", "CONNECTION", DISCONNECT="On")
    follow(site.mounts, 0, until=lambda: "not connected" in site.mounts.trouble)
    site.mount.status = STOPPED
    site.relay.set("Number", "M", "POLLING_PERIOD", PERIOD_MS=700)
    site.relay.connect("M")
    follow(site.mounts, 0, A, until=lambda: site.mounts.trouble == STOP)
    assert "TLES" not in site.mount.commands()


def test_a_stop_is_still_held_if_it_cannot_be_recorded(tmp_path, caplog):
    (tmp_path / "file").touch()
    record = StopRecord(tmp_path / "file" / "folder", "A", "M")
    assert "may move M though someone has stopped it" in caplog.text and not record.stopped
    record.set(True)
    assert record.stopped


@pytest.mark.parametrize("by", ["keypad", "INDI", "keypad, unseen"])
def test_a_mount_that_parks_is_neither_halted_on_its_way_nor_unparked(site, by):
    track(site)
    if by == "INDI":
        # The bridge must hear of the order before the driver next polls the mount.
        site.relay.set("Number", "M", "POLLING_PERIOD", PERIOD_MS=500)
        follow(site.mounts, 0, A, until=polled(site.mount, 1))
        site.relay.set("Switch", "M", "TELESCOPE_PARK", PARK="On")
        site.relay.set("Number", "M", "POLLING_PERIOD", PERIOD_MS=50)
    elif by == "keypad":
        site.mount.status = PARKING
    else:
        restart(site, PARKING)
    troubles = follow(site.mounts, 2, A, until=polled(site.mount))
    assert site.mount.status == PARKING
    assert troubles - {""} == (set() if "unseen" in by else {ON_ITS_WAY})
    site.mount.status = PARKED
    follow(site.mounts, 3, A, until=polled(site.mount))
    assert site.mounts.trouble == "M is parked; unpark it from your INDI client"
    assert [command for command in site.mount.commands() if command != "KA"] == HAND_OVER


def test_a_mount_that_ignores_a_park_is_halted_and_is_not_called_parked(site):
    track(site)
    site.mount.lost = {"KA"}
    site.relay.set("Switch", "M", "TELESCOPE_PARK", PARK="On")
    follow(site.mounts, 1, A, until=lambda: site.mount.status == SIDEREAL)
    assert "M has not reached its park position" in site.mounts.trouble


def test_a_driver_that_hangs_polls_seldom_or_is_disconnected_is_a_trouble(site, monkeypatch):
    def becomes(word):
        follow(site.mounts, 0, until=lambda: word in site.mounts.trouble)

    [driver] = site.relay.drivers
    follow(site.mounts, 0, until=lambda: not site.mounts.trouble)
    with monkeypatch.context() as patch:
        patch.setattr(indi_motion, "_LONGEST_COMMAND_S", 0.3)
        driver.send_signal(signal.SIGSTOP)
        becomes("has stopped updating")
    driver.send_signal(signal.SIGCONT)
    follow(site.mounts, 0, until=lambda: not site.mounts.trouble)
    site.relay.set("Number", "M", "POLLING_PERIOD", PERIOD_MS=60_000)
    becomes("needs a POLLING_PERIOD of at most 5 s")
    site.relay.set("Switch", "M", "CONNECTION", DISCONNECT="On")
    becomes("M is not connected")


def test_a_driver_in_simulation_can_still_rehearse_a_contact(tmp_path):
    with contextlib.ExitStack() as stack:
        relay = Relay(stack, tmp_path, "indi_lx200_10micron", ["M"])
        relay.set("Switch", "M", "SIMULATION", ENABLE="On")
        relay.set("Number", "M", "POLLING_PERIOD", PERIOD_MS=50)
        relay.connect("M")
        mounts = stack.enter_context(
            contextlib.closing(Mounts(relay.address, ["M"], "A", tmp_path))
        )
        follow(mounts, 10, A, until=lambda: "Tracking satellite" in relay.said)
        polls = relay.said.count("EQUATORIAL_EOD_COORD") + 20
        until = lambda: relay.said.count("EQUATORIAL_EOD_COORD") > polls  # noqa: E731
        assert follow(mounts, 10, A, until=until) == {""}


def test_a_trouble_goes_out_at_once_and_is_silence_to_a_released_controller():
    sent, replies = [], [m.Timeline(device="station", name="A", revision=0, contacts=())]
    socket = SimpleNamespace(poll=lambda _: bool(replies), recv=lambda: m.encode(replies.pop()))
    wire = SimpleNamespace(send=lambda frames: sent.extend(map(m.decode, frames)), socket=socket)
    timeline = StationTimeline("A", wire)
    for trouble in ("parked", "", "x" * 999):
        timeline.update(0, trouble)
    assert [(beat.stations, beat.troubles) for beat in sent] == [
        (("A",), {"A": "parked"}),  # or it would pass for a station that has no bridge
        (("A",), {}),
        ((), {"A": "x" * 200}),
    ]


def ready(mission, time_ms, *stations):
    readings = [m.SkyReading(station=name, clear=True) for name in mission.stations]
    heartbeat = m.Heartbeat(satellites=mission.satellites, timelines=True, stations=stations)
    return *readings, heartbeat, m.Tick(time_ms=time_ms)


@pytest.mark.parametrize("with_orbits", [True, False])
def test_elements_go_to_stations_only(in_memory, with_orbits):
    plan, controller = evening_plan(), in_memory(policy="plan")
    mission = plan.mission if with_orbits else replace(plan.mission, geometry=None)
    send_upload(controller, encode_plan(replace(plan, mission=mission)))
    say(controller, m.Tick(time_ms=mission.time_ms(-1)))
    heard = say(controller, *ready(mission, mission.start_ms, *mission.stations))
    sent = [(t.device, c) for t in heard if isinstance(t, m.Timeline) for c in t.contacts]
    assert {device for device, _ in sent} == {"station", "satellite"}
    for device, one in sent:
        tle = plan.mission.geometry.tles[mission.satellite_index[one.satellite]]
        assert one.tle == (tle if with_orbits and device == "station" else "")


class Evening:
    """A real controller and `satlock bridge indi`, just after the evening's first contact began.

    The test turns the slots. It holds the controller to the first that begins after a trouble.
    """

    def __init__(self, stack, folder, relay):
        plan = evening_plan()
        satellite, station, self.slot, _ = plan.schedule[0].tolist()
        settings = Settings(folder / "state", "plan", clock="bench")
        self.controller = stack.enter_context(ControllerProcess(settings))
        self.wire = stack.enter_context(Connection(self.controller.address))
        plan = plan.moved(now_ms() // 1000 * 1000 - self.slot * 10_000, 10_000)
        self.mission, self.log = plan.mission, folder / "bridge.log"
        self.station = self.mission.stations[station]
        self.satellite = self.mission.satellites[satellite]
        satlock.upload(plan, self.controller.address)
        say(self.wire, m.Tick(time_ms=self.mission.time_ms(-1)))
        for slot in range(self.slot + 1):
            say(self.wire, *ready(self.mission, self.mission.time_ms(slot)))
        given = "--station", self.station, "--mount", "M", "--server", relay.server
        stack.enter_context(bridge(self.log, "indi", *given, "--to", self.controller.address))

    def alarm(self):
        return " ".join(ask_status(self.wire).alarms.get("unfit-mount", ()))

    def has_work_in_the_next_slot(self):
        self.slot += 1
        time_ms = self.mission.time_ms(self.slot)
        heard = say(self.wire, *ready(self.mission, time_ms))
        timelines = {t.name: t.contacts for t in heard if isinstance(t, m.Timeline)}
        contacts = [one for own in timelines.values() for one in own]
        return any(one.station == self.station and one.end_ms > time_ms for one in contacts)


def test_a_mount_that_stops_parks_or_dies_loses_its_work_at_a_real_controller(serve, tmp_path):
    relay, mount = serve("M")

    def unpark():
        mount.status = STILL
        relay.set("Switch", "M", "TELESCOPE_PARK", UNPARK="On")

    def setting(name, value):
        return lambda: setattr(mount, name, value)

    faults = [
        (setting("status", STOPPED), "M has stopped", setting("status", SIDEREAL)),
        (setting("status", PARKED), "M is parked", unpark),
        (setting("dead", True), "M does not answer its driver", setting("dead", False)),
    ]
    with contextlib.ExitStack() as stack:
        evening = Evening(stack, tmp_path, relay)
        wait_for(lambda: mount.status == FOLLOWING)
        wait_for(polled(mount, 5))
        assert evening.has_work_in_the_next_slot()
        for fail, word, mend in faults:
            failed_s = time.monotonic()
            fail()
            wait_for(lambda: word in evening.alarm())  # noqa: B023
            assert time.monotonic() - failed_s < 10, "the second slot from now might have work"
            assert not evening.has_work_in_the_next_slot()
            mend()
            wait_for(lambda: not evening.alarm())
            assert evening.has_work_in_the_next_slot()


def test_a_halt_from_a_restarted_controller_that_does_not_arrive_is_reported(serve, tmp_path):
    relay, mount = serve("M")
    with contextlib.ExitStack() as stack:
        evening = Evening(stack, tmp_path, relay)
        wait_for(lambda: mount.status == FOLLOWING)
        elements = f"TLEL0{evening.satellite}\n{evening.mission.tles[evening.satellite]}"
        assert elements.replace("\n", "$0a") in mount.heard
        evening.controller.crash([], 0)
        assert mount.commands() == HAND_OVER
        evening.wire.reset()
        mount.lost = {"Q"}
        say(evening.wire, m.Outage(name=evening.station))
        assert not evening.has_work_in_the_next_slot()
        wait_for(lambda: "M may still be tracking" in evening.alarm())
        assert "ERROR M may still be tracking" in evening.log.read_text()
        mount.lost = set()
        wait_for(lambda: not evening.alarm())
        assert mount.status == SIDEREAL
