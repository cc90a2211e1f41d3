"""What a station's mount is told through outages, troubles, silence, restarts and a full disk."""

import contextlib
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest

import satlock
from satlock.flights.ground_segment import GroundSegment
from satlock_controller.storage.database import Database, NotDurable
from satlock_controller.storage.replay import replay_ledger
from satlock_core import limits
from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire import messages as m
from satlock_core.wire.client import ask_status, request, send_upload
from satlock_core.wire.revisions import Revision

EVENING = satlock.load_scenario(Path(__file__).parents[1] / "cases/evening.toml")
GRACE_SLOTS = 6


@cache
def planned():
    return GroundSegment.of(EVENING, solver="highs", gap=0.3).first_plan()


class Network:
    """The devices of one controller, which hold it to the rule for revisions as they listen."""

    def __init__(self, controller, plan):
        self.controller, self.mission, self.slot = controller, plan.mission, -1
        self.timelines, self.silent, self.troubles = {}, set(), {}
        send_upload(controller, encode_plan(plan))
        self.say(m.Tick(time_ms=self.mission.start_ms - 1))

    def say(self, *messages):
        for frame in self.controller.exchange(list(map(m.encode, messages)), b"devices"):
            if isinstance(new := m.decode(frame), m.Timeline):
                old = self.timelines.get(new.name, new)
                assert new == old or new.revision > old.revision
                self.timelines[new.name] = new

    def beat(self):
        mission, unfit = self.mission, self.silent | self.troubles.keys()
        self.say(
            m.Heartbeat(
                satellites=tuple(name for name in mission.satellites if name not in self.silent),
                timelines=True,
                stations=tuple(name for name in mission.stations if name not in unfit),
                troubles=self.troubles,
            )
        )

    def fly(self, slots=1):
        for _ in range(slots):
            self.slot += 1
            self.beat()
            self.say(*(m.SkyReading(station=name, clear=True) for name in self.mission.stations))
            self.say(m.Tick(time_ms=self.at(0)))

    def at(self, slots_from_now):
        return self.mission.time_ms(self.slot + slots_from_now)

    def order(self, message):
        """Return the answer to an operator, once the devices have read what was sent unasked."""
        try:
            return request(self.controller, message, m.Done).detail
        finally:
            self.say()

    def contacts(self):
        return [one for name in self.mission.stations for one in self.timelines[name].contacts]

    def ends(self, contact):
        """Return the ends that a contact has at its station and at its satellite, or None."""
        return tuple(
            next(
                (o.end_ms for o in self.timelines[name].contacts if o.order == contact.order), None
            )
            for name in (contact.station, contact.satellite)
        )

    def alarms(self):
        return ask_status(self.controller).alarms

    def restart(self):
        self.controller.crash([], 0)


@pytest.fixture
def net(in_memory):
    """A network whose first `contact` is past its setup, and has minutes to go."""
    net = Network(in_memory(policy="plan"), planned())
    net.fly(9)
    net.contact = min(net.contacts(), key=lambda one: one.start_ms)
    assert net.contact.start_ms + net.contact.setup_ms < net.at(0) < net.at(12) < net.contact.end_ms
    return net


@contextlib.contextmanager
def full_disk():
    def refuse(_):
        raise NotDurable("database or disk is full")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Database, "writing", refuse)
        yield


def with_other_orbits(plan):
    geometry = plan.mission.geometry
    tles = tuple(tle.replace("97.4", "97.5") for tle in geometry.tles)
    assert tles != geometry.tles
    mission = replace(plan.mission, geometry=replace(geometry, tles=tles))
    return replace(plan, mission=mission, issued_ms=plan.issued_ms + 1)


def test_a_station_is_stopped_at_once_and_for_good_though_its_satellite_is_silent(net):
    one = net.contact
    net.silent = set(net.mission.satellites)
    net.fly(2)
    assert net.order(m.Outage(name=one.station)).split("; ") == [
        f"{one.station} is out of service from now until further notice",
        "2 contacts are withdrawn or cut short",
        f"{one.station} is sent its timeline now",
        "P1S1 cannot be told now, and may still fly its side",
        "P1S2 cannot be told now, and may still fly its side",
    ]
    assert net.ends(one) == (None, one.end_ms)
    net.restart()
    send_upload(net.controller, encode_plan(with_other_orbits(planned())))
    net.fly(2)
    assert net.timelines[one.station].contacts == ()
    net.order(m.Outage(name=one.station, end_ms=0))
    assert net.ends(one) == (one.end_ms, one.end_ms)


@pytest.mark.parametrize("bits", [0, 5000])
def test_the_late_report_of_a_withdrawn_contact_counts_and_its_darkness_is_no_alarm(net, bits):
    one = net.contact
    net.silent = {one.satellite}
    net.fly(2)
    net.order(m.Outage(name=one.station))
    net.fly(net.mission.slot_at(one.end_ms) - net.slot + 1)
    fields = {"satellite": one.satellite, "time_ms": one.start_ms, "target": one.station}
    net.say(m.Report(**fields, relay="stored", detections=4 * bits, qber=0.02, secret_bits=bits))
    net.fly()
    status = ask_status(net.controller, pools=True)
    assert (status.held_reports, sum(pool.in_bits for pool in status.pools)) == (0, bits)
    assert "no-light" not in {*status.alarms, *(notice.name for notice in status.unacknowledged)}


@pytest.mark.parametrize("end", ["station", "satellite"])
def test_an_outage_that_begins_later_cuts_the_stations_copy_now(net, end):
    one, start_ms = net.contact, net.at(4) + 1234
    said = net.order(m.Outage(name=getattr(one, end), start_ms=start_ms, end_ms=start_ms + 1))
    assert f"{one.satellite} keeps its timeline until the outage begins" in said
    assert net.ends(one) == (start_ms, one.end_ms)
    net.fly(4)
    assert net.ends(one) == (None, None)


def test_the_answer_says_who_can_be_told(net):
    one = net.contact
    assert "is sent its timeline at the next slot" in net.order(m.Outage(name=one.satellite))
    assert net.ends(one) == (None, one.end_ms)
    net.troubles = {one.station: "no halt"}
    net.beat()
    assert "is unfit (no halt) and may not obey" in net.order(m.Outage(name=one.station))
    net.restart()
    assert f"{one.station} CANNOT be told until it is heard" in net.order(
        m.Outage(name=one.station)
    )
    net.order(m.Retire(station=one.station))
    assert "no mount there takes timelines" in net.order(m.Outage(name=one.station))


def test_a_full_disk_stops_a_mount_all_the_same_and_puts_nothing_back(net):
    one = net.contact
    with full_disk():
        with pytest.raises(m.Refused, match=r"is obeyed .* a restart will keep it"):
            net.order(m.Outage(name=one.station))
        for lifting in {"end_ms": 0}, {"start_ms": one.end_ms}:
            with pytest.raises(m.Refused, match="not-durable"):
                net.order(m.Outage(name=one.station, **lifting))
            assert net.ends(one)[0] is None
        assert "ledger" in net.alarms()
    net.restart()
    net.fly()
    assert net.ends(one)[0] is None and len(ask_status(net.controller).outages) == 2
    net.order(m.Outage(name=one.station, end_ms=0))
    net.restart()
    assert ask_status(net.controller).outages == ()


@pytest.mark.parametrize("is_out", [True, False])
def test_a_station_process_gets_timelines_after_a_restart_though_it_is_unlisted(net, is_out):
    one, spans = net.contact, ((0, net.at(50)),) * is_out
    net.restart()
    net.say(m.Heartbeat(satellites=(), timelines=True, outages={one.station: spans}))
    said = net.order(m.Outage(name=one.station))
    assert net.ends(one)[0] is None
    assert ("CANNOT be told" in said) != is_out  # otherwise it is unlisted for a silent bridge


def test_a_mount_is_untold_while_it_may_hold_a_contact_that_has_been_ended(net):
    def untold(**fields):
        return request(net.controller, m.Outage(name=station, **fields), m.Done).untold

    station = net.contact.station
    net.silent = {station}
    net.fly(GRACE_SLOTS + 1)
    assert untold(start_ms=net.mission.end_ms) == ()
    assert untold() == (station,)
    net.troubles = {station: "its bridge is not heard"}
    net.fly()
    assert untold() == (station,)
    net.troubles, net.silent = {}, set()
    net.fly()
    assert untold() == ()


def test_a_heartbeat_just_after_a_withdrawal_does_not_show_that_the_mount_has_it(net):
    outage = m.Outage(name=net.contact.station)
    net.order(outage)
    net.beat()
    net.silent = {outage.name}
    net.fly(3)
    assert request(net.controller, outage, m.Done).untold == (outage.name,)


def test_the_answer_says_when_an_outage_in_force_is_cut_short(net):
    for fields, words in (
        ({}, None),
        ({"end_ms": net.at(9)}, "SHORTENS"),
        ({"start_ms": net.at(20), "add": True}, None),
        ({"start_ms": net.at(20)}, "ENDS"),
        ({"start_ms": net.at(30)}, None),
    ):
        said = net.order(m.Outage(name="Graz", **fields))
        assert f"{words} the outage that was in force" in said if words else "--add" not in said
    assert "but Graz is out of service" in net.order(m.Retire(station="Graz"))


def test_a_name_has_several_outages_until_one_replaces_or_clears_them(net):
    def outage(first, end, **fields):
        return m.Outage(name="Graz", start_ms=net.at(first), end_ms=net.at(end), **fields)

    def listed():
        return [one for one in ask_status(net.controller).outages if one.name == "Graz"]

    net.order(m.Outage(name="Matera"))
    for number in range(limits.OUTAGES_OF_A_NAME):
        net.order(outage(number, number + 1, add=True))
    net.order(outage(0, 1, add=True))  # a repeat takes no room
    with pytest.raises(m.Refused, match="too-many-outages"):
        net.order(outage(500, 501, add=True))
    net.fly()
    assert len(net.order(outage(500, 501, add=True))) < 500  # the first is over
    net.restart()
    assert listed() == [*(outage(n, n + 1) for n in range(99)), outage(500, 501)]
    net.order(outage(7, 9))
    assert listed() == [outage(7, 9)]
    assert net.order(m.Outage(name="Graz", end_ms=0)) == "Graz is in service"
    assert ask_status(net.controller).outages == (m.Outage(name="Matera"),)


def test_a_stations_own_outage_is_remembered_and_only_the_station_ends_it(net):
    one = net.contact
    net.say(m.Heartbeat(satellites=(), outages={one.station: ((0, net.at(50)),)}))
    assert net.ends(one)[0] is None
    net.restart()
    assert "but at the station" in net.order(m.Outage(name=one.station, end_ms=0))
    net.fly()
    assert ask_status(net.controller).outages == (m.Outage(name=one.station, end_ms=net.at(49)),)
    assert net.ends(one) == (None, None)
    net.say(m.Heartbeat(satellites=(), outages={one.station: ()}))
    assert ask_status(net.controller).outages == ()


def test_an_unfit_mount_loses_its_work_at_once_and_through_a_restart(net):
    one = net.contact
    net.troubles = {one.station: "it is parked"}
    net.beat()
    assert net.ends(one) == (None, one.end_ms)
    net.restart()
    net.troubles, net.silent = {}, {one.station}
    assert net.alarms()["unfit-mount"] == (f"{one.station}: it is parked",)
    net.fly()
    assert net.ends(one) == (None, None)
    net.silent = set()
    net.fly()
    assert net.timelines[one.station].contacts and not net.alarms()


def test_a_contact_outlasts_a_minute_of_its_stations_silence_and_no_more(net, tmp_path):
    one, net.silent = net.contact, {net.contact.station}
    net.fly(GRACE_SLOTS)
    assert net.ends(one) == (one.end_ms, one.end_ms)
    assert net.alarms() == {"silent-station": (one.station,)}
    net.fly()
    assert net.ends(one) == (None, None)
    assert replay_ledger(tmp_path / "state/ledger.sqlite").difference is None


def test_no_contact_starts_at_a_station_that_has_just_fallen_silent(net):
    later = max(net.contacts(), key=lambda one: one.start_ms)
    net.fly(net.mission.slot_at(later.start_ms) - net.slot - 1)
    net.silent = {later.station}
    net.fly()
    assert later.start_ms == net.at(0) and net.ends(later) == (None, None)


def test_a_dead_mount_gets_no_work_after_a_restart_until_its_bridge_is_retired(net):
    def has_work():
        contacts = (c for name in net.mission.satellites for c in net.timelines[name].contacts)
        return any(contact.station == station for contact in contacts)

    station = net.contact.station
    net.silent = {station}
    net.fly(GRACE_SLOTS + 1)
    net.restart()
    net.fly()
    assert not has_work() and net.alarms() == {"silent-station": (station,)}
    assert "gets work with no bridge" in net.order(m.Retire(station=station))
    net.restart()
    net.fly()
    assert has_work() and not net.alarms()
    assert net.order(m.Retire(station=station)) == f"{station} has no bridge to retire"


def test_retiring_a_bridge_that_is_still_there_gives_its_unfit_mount_nothing(net):
    net.troubles = {net.contact.station: "it is parked"}
    net.beat()
    net.order(m.Retire(station=net.contact.station))
    assert net.ends(net.contact)[0] is None


def test_a_restart_gives_a_contact_in_progress_its_grace(net):
    net.restart()
    net.silent = {net.contact.station}
    net.fly(1 + GRACE_SLOTS)  # as if it had been heard as the controller started
    assert net.ends(net.contact)[1] == net.contact.end_ms
    net.fly()
    assert net.ends(net.contact)[1] is None


def test_a_new_plans_orbit_is_sent_unasked_under_a_new_revision(net):
    before, plan = net.timelines[net.contact.station], with_other_orbits(planned())
    send_upload(net.controller, encode_plan(plan))
    net.fly()
    after = net.timelines[net.contact.station]
    assert after.revision > before.revision
    assert after.contacts[0].tle == plan.mission.tles[net.contact.satellite] != net.contact.tle


def test_the_revision_rises_after_a_full_disk_and_a_kill(net):
    with full_disk():
        net.troubles = {net.contact.station: "it is parked"}
        net.fly(2)
    unsaved = net.timelines[net.contact.station]
    net.restart()
    net.say(m.Tick(time_ms=net.at(1) - 1))
    net.beat()
    assert net.timelines[net.contact.station].revision > unsaved.revision


@pytest.mark.parametrize("ahead_ms", [0, 10**9])
def test_unsaved_revisions_are_outdone_by_each_restart_even_if_the_clock_was_ahead(ahead_ms):
    saved = sent = Revision(5000 + ahead_ms, 5000)
    for start_ms in 6000, 7000, 8000:
        resumed = saved.after_restart(start_ms)
        assert resumed.number > sent.number
        sent = resumed
        for time_ms in range(start_ms, start_ms + 500, 10):
            sent = sent.following(time_ms)
