from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import satlock
from hil.broken_contact_controllers import BREAKS
from satlock.flights.controller_process import ControllerProcess
from satlock.flights.controllers import connected
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.simulation import simulate
from satlock.flights.trial import Trial
from satlock.results.run import record_of
from satlock_controller.decision.model_files import choose_model
from satlock_controller.service.deliveries import Deliveries
from satlock_controller.service.health import Health
from satlock_controller.service.reports import ReportIntake
from satlock_controller.service.settings import Settings
from satlock_controller.service.unreported import UnreportedContacts
from satlock_controller.storage.replay import replay_ledger
from satlock_core.contacts.contact import Contacts
from satlock_core.contacts.mission import ContactMission
from satlock_core.contacts.scoring import collected
from satlock_core.wire.messages import Heartbeat, Timeline
from satlock_hil.devices.contact_terminals import ContactTerminals
from satlock_hil.faults.fault import KINDS, Fault

CASES = Path(__file__).parents[1] / "cases"
EVENING = satlock.load_scenario(CASES / "evening.toml")
SCENARIOS = {
    "evening": EVENING,
    "re-planned": EVENING.changed(replan_s=200),
    "europe": satlock.load_scenario(CASES / "europe.toml").changed(duration_s=81_000),
}


LONGER = {"longer": EVENING.changed(duration_s=1320)}


@cache
def planned(name):
    ground = GroundSegment.of((SCENARIOS | LONGER)[name], solver="highs", gap=0.05)
    return ground, ground.first_plan(), choose_model("coordinated", ground.mission)


def lasting(kind):
    if kind in ("controller-kill", "clock-step"):
        return [Fault(kind=kind, slot=20)]
    unseen = [Fault(kind="cloud", slot=4, slots=41)] * (kind == "stuck-sensor")
    return [Fault(kind=kind, slot=3, slots=42), *unseen] if kind else []


@pytest.fixture
def fly(in_memory, tmp_path_factory):
    def flown(faults=(), name="evening", weather="clear"):
        ground, plan, model = planned(name)
        wiring = in_memory(state=tmp_path_factory.mktemp("state")).wiring()
        return Trial.of(ground, weather, 3, faults).fly(wiring, plan, model)

    return flown


def assert_passed_in_full(flight):
    assert (flight.verdict.passed, flight.verdict.skipped) == (True, {}), flight.verdict.failures


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_daemon_and_evaluation_choose_alike(fly, name):
    flight, (ground, plan, model) = fly(name=name, weather="markov"), planned(name)
    truth = Trial.of(ground, "markov", 3, []).truth

    contacts, pairings = simulate(plan, truth, "coordinated", model, ground.replanning(truth.sky))
    assert_passed_in_full(flight)
    assert len(contacts) > 1 and np.array_equal(flight.chosen, contacts)
    assert sorted(flight.pairings) == sorted(pairings)
    assert flight.closing.counters["slots"] == len(ground.mission.busy_slots)
    blocks = zip(
        Contacts.of(contacts).each(), collected(truth.mission, truth.sky, contacts).T, strict=True
    )
    assert sorted(r.secret_bits for r in flight.reports) == sorted(
        truth.measure(contact, counts).secret_bits for contact, counts in blocks
    )
    if ground.replan_slots:
        assert any(start < at < end for *_, start, end in contacts for at in ground.replan_slots)


@pytest.mark.parametrize("kind", KINDS[: KINDS.index("cancel") + 1])
def test_each_fault_bites_a_contact_and_no_key_is_lost_or_doubled(fly, kind):
    flight = fly(lasting(kind), weather="markov")
    status = flight.closing
    assert flight.verdict.passed, flight.verdict.failures
    assert set(flight.verdict.skipped) == ({"choices"} if kind == "clock-step" else set())
    reported = sum(report.secret_bits for report in flight.reports if report.qber < 0.11)
    assert 0 < reported == 2 * status.delivered_bits + sum(p.left_bits for p in status.pools)
    signs = {
        "failed-acquisition": status.counters["no_light"],
        "stuck-sensor": status.counters["no_light"],
        "cloud": not flight.reports[0].detections,
        "duplicated-messages": status.counters["repeats"],
        "eavesdropper": status.counters["qber_aborts"],
        "garbled-messages": status.refusals.get("garbled"),
        "serial-noise": status.refusals.get("garbled"),
        "false-report": status.held_reports,
        "clock-step": status.counters["clock_steps"],
        "controller-kill": status.counters["slots"] < 60,
    }
    if kind in signs:
        assert signs[kind]
    else:
        assert list(flight.trace.lines()) != list(fly(weather="markov").trace.lines())


def test_contacts_survive_kills_of_the_real_daemon_and_replay(fly, tmp_path):
    (ground, plan, model), calm = planned("evening"), fly()
    start, end = calm.chosen[0, 2:].tolist()
    kills = [Fault(kind="controller-kill", slot=(start + end) // 2)]
    with (
        ControllerProcess(Settings(tmp_path / "daemon", clock="bench")) as daemon,
        connected(daemon.address) as wiring,
    ):
        wiring = replace(wiring, crash=daemon.crash)
        flight = Trial.of(ground, "clear", 3, kills).fly(wiring, plan, model)
    assert_passed_in_full(flight)
    assert flight.chosen[0].tolist() == calm.chosen[0].tolist()
    assert flight.reports[0] == calm.reports[0]
    replayed = replay_ledger(tmp_path / "daemon" / "ledger.sqlite")
    assert (replayed.slots, replayed.difference) == (ground.mission.slots, None)


def test_acknowledging_the_clock_keeps_the_contacts_to_come(fly):
    faults = [Fault(kind="false-report", slot=2), Fault(kind="controller-kill", slot=12)]
    assert_passed_in_full(fly(faults))


def test_a_contact_that_was_dropped_while_the_clock_was_ahead_stays_so_after_a_kill(fly):
    faults = [Fault(kind="clock-step", slot=9, step_s=240), Fault(kind="controller-kill", slot=11)]
    verdict = fly(faults).verdict
    assert verdict.passed, verdict.failures


def test_the_revision_rises_through_a_step_out_of_the_plan_and_a_kill():
    verdict = satlock.campaign(EVENING, seeds=1, first_seed=562)[562]
    assert verdict.passed, verdict.failures


def test_a_terminal_that_takes_no_timelines_gets_none_and_no_work(fly, monkeypatch):
    monkeypatch.setattr(
        ContactTerminals, "_heartbeats", lambda _, names, *when: [Heartbeat(satellites=names)]
    )
    flight = fly()
    assert_passed_in_full(flight)
    assert len(flight.chosen) == 0 and "no-timelines" in flight.closing.alarms
    assert not any('"type": "timeline"' in line for line in flight.trace.lines())


@pytest.mark.parametrize("whose", ["another satellite's", "an earlier plan's"])
def test_the_judge_refuses_an_orbit_that_is_not_the_plans(in_memory, monkeypatch, whose):
    ground, plan, model = planned("evening")
    geometry, given = plan.mission.geometry, plan.mission.tles
    if whose == "another satellite's":
        given = dict(zip(given, reversed(geometry.tles), strict=True))
    else:
        newer = replace(geometry, tles=tuple(tle.replace("97.4", "97.5") for tle in geometry.tles))
        plan = replace(plan, mission=replace(plan.mission, geometry=newer))
    monkeypatch.setattr(ContactMission, "tles", property(lambda _: given))
    verdict = Trial.of(ground, "clear", 3, []).fly(in_memory().wiring(), plan, model).verdict
    assert "another orbit than the plan's" in str(verdict.failures["commands"])


def test_the_judge_agrees_on_grace_and_refuses_a_controller_that_gives_none(fly, monkeypatch):
    faults = [Fault(kind="station-kill", slot=9, slots=10), Fault(kind="controller-kill", slot=12)]
    assert_passed_in_full(fly(faults))
    monkeypatch.setattr(Health, "graced", lambda *_: None)
    assert "sound controller" in str(fly(faults).verdict.failures["choices"])


def test_the_judge_agrees_on_an_unfit_mount_and_refuses_work_for_it(fly, monkeypatch):
    heartbeats = ContactTerminals._heartbeats

    def parked_for_a_while(self, names, slot, faults):
        *said, beat = heartbeats(self, names, slot, faults)
        unfit = {"stations": (), "troubles": dict.fromkeys(beat.stations, "it is parked")}
        return [*said, beat.model_copy(update=unfit if 10 <= slot < 20 else {})]

    monkeypatch.setattr(ContactTerminals, "_heartbeats", parked_for_a_while)
    assert_passed_in_full(fly([Fault(kind="silent-terminal", slot=8, slots=16)]))
    monkeypatch.setattr(Health, "bars_after", Health.outages_after)
    assert "keeps a contact" in str(fly().verdict.failures["operator"])


def test_nothing_is_collected_without_the_stations_telescope(fly, monkeypatch):
    hear = ContactTerminals.hear

    def satellites_only(self, message, *rest):
        if not (isinstance(message, Timeline) and message.device == "station"):
            hear(self, message, *rest)

    monkeypatch.setattr(ContactTerminals, "hear", satellites_only)
    assert {report.detections for report in fly().reports} == {0}


def test_seeded_fault_runs_keep_every_invariant():
    verdicts = satlock.campaign(EVENING, seeds=6)
    assert {seed: v.failures for seed, v in verdicts.items() if not v.passed} == {}


@pytest.mark.parametrize("name", BREAKS)
def test_a_broken_controller_fails_for_the_right_reason(fly, monkeypatch, name):
    one = BREAKS[name]
    sound = getattr(one.owner, one.name)
    monkeypatch.setattr(one.owner, one.name, lambda *a, **k: one.broken(sound, *a, **k))
    failures = fly(lasting(one.fault)).verdict.failures
    assert any(one.words in failure for failure in failures[one.check]), failures


def test_key_lost_when_a_fault_breaks_a_contact_up_is_put_down_to_faults(fly):
    ground, plan, _ = planned("europe")

    def recorded(faults):
        return record_of(Trial.of(ground, "clear", 3, faults), fly(faults, "europe"), plan)

    sound = recorded([])
    start = int(sound.flight.chosen[sound.score.yields.argmax(), 2])
    broken = recorded([Fault(kind="station-kill", slot=start + 10, slots=8)])
    lost = (sound.score.yields.sum() - broken.score.yields.sum()) / 2
    assert broken.losses()["faults"] > 0.8 * lost > 0
    offered = broken.summary()["offered_bits"]
    assert sum(broken.losses().values()) + sum(broken.demand_bits) == pytest.approx(offered, abs=5)


def test_reports_that_are_held_back_for_long_must_be_noticed(fly, monkeypatch):
    faults = [Fault(kind="late-reports", slot=0, slots=125)]
    assert_passed_in_full(fly(faults, "longer"))
    monkeypatch.setattr(UnreportedContacts, "review", lambda *_: None)
    (failure, *_) = fly(faults, "longer").verdict.failures["alarms"]
    assert "unreported-contact was not raised" in failure


def test_key_that_waits_long_for_a_killed_station_must_be_noticed(fly, monkeypatch):
    faults = [Fault(kind="station-kill", slot=53, slots=75)]
    assert_passed_in_full(fly(faults, "longer"))
    monkeypatch.setattr(Deliveries, "stalled", lambda *_: ())
    (failure, *_) = fly(faults, "longer").verdict.failures["alarms"]
    assert "stalled-delivery was not raised" in failure


def test_a_notice_of_a_dark_pass_must_have_a_cause(fly, monkeypatch):
    sound = ReportIntake._review_notices

    def crying_wolf(self, report, order, now_ms):
        sound(self, report.model_copy(update={"detections": 0}), order, now_ms)

    monkeypatch.setattr(ReportIntake, "_review_notices", crying_wolf)
    assert "the notice no-light has no cause" in fly().verdict.failures["alarms"][0]
