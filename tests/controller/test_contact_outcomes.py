"""What an operator learns of contacts that go well, go dark, or are never reported."""

from functools import cache
from pathlib import Path

import pytest

import satlock
from satlock.flights.ground_segment import GroundSegment
from satlock_controller.service import status as status_module
from satlock_controller.storage.trail import Author
from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire import messages as m
from satlock_core.wire.client import ask_status, request, send_upload
from talking import at, fly, report, say

EVENING = satlock.load_scenario(Path(__file__).parents[1] / "cases/evening.toml")
MINUTE_MS = 60_000


@cache
def planned(*, radio):
    changes = {"radio": {"command_stations": ["Graz"]}, "duration_s": 3600} if radio else {}
    return GroundSegment.of(EVENING.changed(**changes), solver="highs", gap=0.3).first_plan()


class Flight:
    """A released terminal's first contact, flown to its end and not yet reported."""

    def __init__(self, controller, *, radio=False, sky=lambda slot: True):
        plan = planned(radio=radio)
        self.controller, self.mission = controller, plan.mission
        send_upload(controller, encode_plan(plan))
        say(controller, m.Tick(time_ms=self.mission.start_ms - 1))
        self.contact = None
        for slot in range(self.mission.slots):
            self.now_ms = self.mission.time_ms(slot)
            stations = self.mission.stations if sky(slot) is not None else ()
            readings = (m.SkyReading(station=g, clear=sky(slot)) for g in stations)
            beat = m.Heartbeat(satellites=self.mission.satellites, timelines=True)
            for reply in say(controller, *readings, beat, m.Tick(time_ms=self.now_ms)):
                for one in reply.contacts if isinstance(reply, m.Timeline) else ():
                    if self.contact is None or one.order == self.contact.order:
                        self.contact = one
            if self.contact and self.contact.end_ms <= self.now_ms:
                break
        for name in set(self.mission.satellites) | set(self.mission.stations):
            say(controller, m.Outage(name=name))

    def wait(self, minutes):
        self.now_ms += round(minutes * MINUTE_MS)
        say(self.controller, m.Tick(time_ms=self.now_ms))

    def report(self, bits=5000, detections=20_000):
        one = self.contact
        fields = {"satellite": one.satellite, "time_ms": one.start_ms, "target": one.station}
        measured = {"detections": detections, "qber": 0.02 * bool(bits), "secret_bits": bits}
        say(self.controller, m.Report(**fields, **measured, relay="stored", order=one.order))

    def notices(self, name):
        """Return the words of the waiting notices of this name about the first contact."""
        link = f"{self.contact.satellite} to {self.contact.station} "
        waiting = ask_status(self.controller).unacknowledged
        return [one.detail for one in waiting if one.name == name and one.detail.startswith(link)]

    def outcome(self):
        recent = request(self.controller, m.OverviewRequest(), m.Overview).recent
        link = self.contact.satellite, self.contact.start_ms
        (found,) = (one for one in recent if (one.satellite, one.start_ms) == link)
        return found


@pytest.fixture
def controller(in_memory):
    return in_memory(policy="plan")


def test_a_missing_report_is_noticed_after_a_quarter_hour_and_its_coming_clears_that(controller):
    flight = Flight(controller)
    flight.wait(14.5)
    assert flight.notices("unreported-contact") == []
    flight.wait(1)
    (words,) = flight.notices("unreported-contact")
    assert f"should have given {flight.outcome().expected_bits} bits" in words
    assert words in ask_status(controller).alarms["unreported-contact"]
    controller.crash([], 0)
    assert flight.notices("unreported-contact") == [words]
    flight.report()
    assert flight.notices("unreported-contact") == []
    assert words not in ask_status(controller).alarms.get("unreported-contact", ())


def test_an_acknowledged_contact_is_not_noticed_again(controller):
    flight = Flight(controller)
    controller.crash([], 0)
    flight.wait(30)
    assert flight.notices("unreported-contact")
    say(controller, m.Acknowledge())
    controller.crash([], 0)
    flight.wait(30)
    assert "unreported-contact" not in ask_status(controller).alarms


def test_a_held_report_is_no_missing_one(controller):
    flight = Flight(controller)
    flight.report(detections=1)
    flight.wait(30)
    assert (flight.notices("unreported-contact"), flight.outcome().state) == ([], "held")


def test_time_out_of_radio_view_does_not_count(controller):
    flight = Flight(controller, radio=True)
    mission = flight.mission
    satellite = mission.satellite_index[flight.contact.satellite]
    _, (rises, sets) = mission.coverage.command_passes(satellite).tolist()
    flight.wait((mission.time_ms(rises) - flight.now_ms) / MINUTE_MS)
    assert flight.now_ms > flight.contact.end_ms + 60 * MINUTE_MS
    assert flight.notices("unreported-contact") == []
    flight.wait((sets - rises) * mission.slot_ms / MINUTE_MS)
    assert flight.notices("unreported-contact")


def test_with_no_plan_only_the_time_in_which_the_terminal_is_heard_counts(controller):
    flight = Flight(controller, radio=True)
    say(controller, m.Cancel(plan=ask_status(controller).plan.id))
    controller.crash([], 0)
    flight.wait(600)
    for _ in range(15):
        assert flight.notices("unreported-contact") == []
        say(controller, m.Heartbeat(satellites=(flight.contact.satellite,)))
        flight.wait(1)
    assert flight.notices("unreported-contact")


def test_a_dark_pass_under_a_clear_sky_leaves_a_notice_however_late_its_report(controller):
    flight = Flight(controller)
    flight.wait(60)
    flight.report(0, 0)
    flight.report(0, 0)
    controller.crash([], 0)
    (words,) = flight.notices("no-light")
    assert "saw no light under a clear sky" in words


@pytest.mark.parametrize("sky", [False, None], ids=["cloud", "no sensor"])
def test_a_dark_pass_that_cloud_could_explain_leaves_none(controller, sky):
    flight = Flight(controller, sky=lambda slot: slot < 1 or sky)
    flight.report(0, 0)
    assert flight.outcome().detections == 0
    assert flight.notices("no-light") == []


def test_the_overview_says_how_a_contact_went_and_which_devices_are_heard(controller):
    flight = Flight(controller)
    before = flight.outcome()
    assert (before.state, before.bits, before.qber) == ("unreported", None, None)
    assert before.expected_bits > 0
    flight.report()
    after = flight.outcome()
    assert (after.state, after.bits, after.detections, after.qber) == (
        "reported",
        5000,
        20_000,
        0.02,
    )
    say(controller, m.Heartbeat(satellites=(), stations=("Graz",), delivery_stations=("Helmos",)))
    say(controller, m.Heartbeat(satellites=("P1S3",), timelines=True, deliveries=True))
    overview = request(controller, m.OverviewRequest(), m.Overview)
    assert [(pool.station, pool.left_bits) for pool in overview.pools] == [(after.target, 5000)]
    takers = {(one.kind, one.name) for one in overview.devices if one.takes_deliveries}
    assert takers == {("station", "Helmos"), ("terminal", "P1S3")}
    heard = {(o.kind, o.name) for o in overview.devices if o.heard_ms and o.kind != "terminal"}
    assert heard == {("station", "Helmos"), ("telescope", "Graz")}


def test_an_overview_reads_only_the_last_orders_and_the_first_pools(start, monkeypatch):
    monkeypatch.setattr(status_module, "MOST_POOLS", 1)
    monkeypatch.setattr(status_module, "_MOST_RECENT", 2)
    controller = start(policy="greedy")
    for slot in range(4):
        fly(controller, slot)
    say(controller, report(2))
    ledger, statements = controller.service._ledger, []
    for station in "AB":
        ledger.totals.pools.adjust("S0", station, Author(0, "test", ""), found=10)
    read = ledger.database.read
    monkeypatch.setattr(ledger.database, "read", lambda *a: statements.append(a) or read(*a))
    overview = request(controller, m.OverviewRequest(), m.Overview)
    ledger.last_orders(at(3), 2, contacts=True)
    assert [(one.start_ms, one.bits) for one in overview.recent] == [(at(2), 1000), (at(1), None)]
    assert (len(overview.pools), overview.unlisted_pools) == (1, 1)
    for query, *values in (one for one in statements if "FROM orders" in one[0]):
        steps = [row[3] for row in read(f"EXPLAIN QUERY PLAN {query}", *values)]
        assert all(step.startswith("SEARCH") for step in steps), steps
