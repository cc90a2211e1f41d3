"""Reservations on their way from an upload to the stations, and the claims that get no answer."""

import contextlib
from dataclasses import replace
from pathlib import Path

import pytest

import satlock
from satlock.flights.controllers import MemoryController
from satlock.flights.ground_segment import GroundSegment
from satlock_controller.service.settings import Settings
from satlock_controller.storage.backup import back_up
from satlock_core.contacts.grant_keeper import Reservation
from satlock_core.contacts.spans import common, covered
from satlock_core.errors import InputError
from satlock_core.files.codec import unpack
from satlock_core.plan.one_satellite import part_to_upload
from satlock_core.plan.plan_file import decode_plan, encode_plan
from satlock_core.station.station import Station
from satlock_core.wire import messages as m
from satlock_core.wire.client import ask_status, send_upload
from talking import say

CONVOY = Path(__file__).parents[1] / "cases/convoy.toml"


@pytest.fixture(scope="module")
def plan():
    return GroundSegment.of(CONVOY, solver="highs", gap=0.1).first_plan()


def rival(plan):
    """Return a later plan that gives each contact's time to the next satellite."""
    schedule = plan.schedule.copy()
    schedule[:, 0] = (schedule[:, 0] + 1) % 3
    return replace(plan, schedule=schedule, issued_ms=plan.issued_ms + 1)


class Fleet:
    """Controllers in memory, each with a terminal, and the shipped stations under a clear sky."""

    def __init__(self, folder, mission):
        self.folder, self.mission = folder, mission
        self.controllers, self.timelines, self.flown, self.terminals = {}, {}, {}, {}
        self.stations = {name: Station(name, folder / name) for name in mission.stations}

    def close(self):
        for one in (*self.controllers.values(), *self.stations.values()):
            one.close()

    def start(self, name, part=None, state=None):
        if name in self.controllers:
            self.controllers[name].close()
        settings = Settings(state or self.folder / name, clock="bench", satellite=name)
        self.controllers[name] = MemoryController(settings)
        if part:
            send_upload(self.controllers[name], encode_plan(part))
            say(self.controllers[name], m.Tick(time_ms=self.mission.time_ms(-1)))

    def kill_stations(self):
        for name, station in self.stations.items():
            station.close()
            self.stations[name] = Station(name, self.folder / name)

    def fly(self, slots, *, unheard=(), granting=True):
        """Fly these slots, and check in each that the terminals' timelines share no station."""
        for slot in slots:
            now_ms = self.mission.time_ms(slot)
            for name in self.controllers:
                heard = () if name in unheard else self.mission.stations
                skies = (m.SkyReading(station=one, clear=True) for one in heard)
                beat = m.Heartbeat(satellites=(name,), timelines=True, stations=heard)
                for messages in ((*skies, beat), (m.Tick(time_ms=now_ms),)):
                    self._exchange(name, messages, now_ms, granting=granting and bool(heard))
                for one in self.timelines[name].contacts:
                    if one.start_ms <= now_ms < one.end_ms:
                        self.flown.setdefault(name, set()).add((one.station, slot))
                for station in self.mission.stations:
                    held = [self.held(one, station, now_ms) for one in self.timelines]
                    assert not covered((span for spans in held for span in spans), 2)

    def held(self, name, station, now_ms):
        contacts = (one for one in self.timelines[name].contacts if one.station == station)
        return common(((one.start_ms, one.end_ms) for one in contacts), [(now_ms, 2**60)])

    def unanswered(self, name):
        return ask_status(self.controllers[name]).alarms.get("unanswered-claim", ())

    def _exchange(self, name, messages, now_ms, *, granting):
        for reply in say(self.controllers[name], *messages):
            if isinstance(reply, m.Timeline) and reply.device == "station":
                self.terminals[reply.name] = reply.terminals
            elif isinstance(reply, m.Timeline):
                if reply.revision >= self.timelines.get(name, reply).revision:
                    self.timelines[name] = reply
            elif isinstance(reply, m.Claim) and granting:
                say(self.controllers[name], *self.stations[reply.station].receive(reply, now_ms))


@pytest.fixture
def fleet(tmp_path, plan):
    with contextlib.closing(Fleet(tmp_path, plan.mission)) as fleet:
        yield fleet


def planned(plan, name):
    mission = plan.mission
    return {
        (mission.stations[g], slot)
        for s, g, start, end in plan.schedule.tolist()
        for slot in range(start, end)
        if mission.satellites[s] == name
    }


def test_the_first_to_ask_leaves_the_others_their_planned_time(fleet, plan):
    for name in plan.mission.satellites:
        fleet.start(name, part_to_upload(plan, name))
    fleet.fly(range(10), unheard=("Middle", "Tail"))
    fleet.kill_stations()
    fleet.fly(range(10, 72))
    for name in plan.mission.satellites:
        assert len(fleet.flown[name] & planned(plan, name)) > 0.8 * len(planned(plan, name))
        assert fleet.unanswered(name) == ()
    assert fleet.terminals == dict.fromkeys(plan.mission.stations, 1)


@pytest.mark.parametrize("unheard", [(), ("Lead",)])
@pytest.mark.parametrize("remembered", [False, True])
def test_a_later_plan_that_reaches_only_one_satellite_holds_no_terminal_twice(
    fleet, plan, tmp_path, remembered, unheard
):
    kept = tmp_path / "reservations.json" if remembered else None
    fleet.start("Lead", part_to_upload(plan, "Lead", kept))
    later = part_to_upload(rival(plan), "Middle", kept)
    fleet.start("Middle", replace(later, schedule=later.schedule[:0]))
    fleet.fly(range(45), unheard=unheard)
    assert fleet.flown["Middle"]
    assert ("Lead" in fleet.flown) == (remembered or not unheard)


@pytest.mark.parametrize("backed_up_after", [0, 3])
def test_a_restored_controller_does_not_use_time_that_it_has_since_given_up(
    fleet, plan, tmp_path, backed_up_after
):
    for name in plan.mission.satellites:
        fleet.start(name, part_to_upload(plan, name, tmp_path / "reservations.json"))
    fleet.fly(range(backed_up_after))
    back_up(tmp_path / "Middle", tmp_path / "backup")
    fleet.fly(range(backed_up_after, 8))
    say(fleet.controllers["Middle"], m.Outage(name="Middle"))  # so the others take its time
    fleet.fly(range(8, 26))
    fleet.start("Middle", state=tmp_path / "backup")
    fleet.fly(range(26, 29), unheard=("Middle",))
    fleet.start("Middle", state=tmp_path / "backup")
    fleet.fly(range(29, 72))
    assert (fleet.flown["Lead"] | fleet.flown["Tail"]) & planned(plan, "Middle")
    assert fleet.flown["Middle"]


def test_a_restored_controller_withdraws_the_contacts_that_it_has_forgotten(fleet, plan, tmp_path):
    for name in plan.mission.satellites:
        fleet.start(name, part_to_upload(plan, name))
    back_up(tmp_path / "Lead", tmp_path / "backup")
    fleet.fly(range(5))
    assert fleet.timelines["Lead"].contacts
    fleet.start("Lead", state=tmp_path / "backup")
    fleet.fly([5])
    assert not fleet.timelines["Lead"].contacts


@pytest.mark.parametrize("trouble", [{"granting": False}, {"unheard": ("Lead",)}])
def test_a_station_that_does_not_answer_is_named_until_it_does(fleet, plan, trouble):
    part = part_to_upload(plan, "Lead")
    passes = part.mission.passes
    first = int(passes.first.min())
    station = plan.mission.stations[passes.station[passes.first.argmin()]]
    fleet.start("Lead", part)
    fleet.fly(range(first + 4), **trouble)
    assert fleet.unanswered("Lead") == ()
    fleet.fly([first + 4], **trouble)
    assert station in fleet.unanswered("Lead") and not fleet.flown
    assert ask_status(fleet.controllers["Lead"]).mode == "degraded"
    fleet.fly(range(first + 5, first + 7))
    assert fleet.unanswered("Lead") == ()
    fleet.fly(range(first + 7, 71), **trouble)
    assert station in fleet.unanswered("Lead")
    say(fleet.controllers["Lead"], m.Outage(name=station))
    assert station not in fleet.unanswered("Lead")


def test_only_firm_reservations_need_a_new_format(plan, tmp_path):
    for kept, version in ((None, 2), (tmp_path / "reservations.json", 3)):
        part = part_to_upload(plan, "Lead", kept)
        data = encode_plan(part)
        assert (unpack(data)[1], bool(len(part.sharing.reserved))) == (version, bool(kept))
        assert decode_plan(data).sharing.listed == part.sharing.listed
        assert len(part.sharing.listed) == len(plan.schedule)


@pytest.mark.parametrize(
    "wrong", [("Lead", "Nowhere", 1, 2), ("", "Graz", 1, 2), ("Lead", "Graz", -1, 2)]
)
def test_a_plan_with_an_unsound_reservation_is_refused(plan, wrong):
    part = part_to_upload(plan, "Lead")
    part = replace(part, sharing=replace(part.sharing, listed=(Reservation(*wrong),)))
    with pytest.raises(InputError, match="reservation"):
        decode_plan(encode_plan(part))


def test_a_file_that_is_no_list_of_reservations_is_refused_and_kept(plan, tmp_path):
    satlock.save_plan(plan, path := tmp_path / "mission.plan")
    with pytest.raises(InputError, match="not a list of reservations"):
        part_to_upload(plan, "Lead", path)
    assert path.read_bytes() == encode_plan(plan)
