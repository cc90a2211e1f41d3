from functools import cache
from pathlib import Path

import numpy as np
import pytest

import satlock
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.simulation import simulate
from satlock.flights.trial import Trial
from satlock_controller.decision.contacts import policies, promises
from satlock_controller.decision.contacts.reach import RadioReach
from satlock_controller.service import plan_accounts, timelines
from satlock_controller.service.health import Health
from satlock_hil.faults.fault import Fault

CASES = Path(__file__).parents[1] / "cases"
EVENING = satlock.load_scenario(CASES / "evening.toml").changed(
    constellation={"walker": "97.4:24/1/0"},
    radio={"command_stations": ["Helmos"], "min_elevation_deg": 5},
)
NIGHT = satlock.load_scenario(CASES / "europe.toml").changed(
    start="2026-09-21T20:00:00Z", duration_s=16_200, radio={"command_stations": ["Borowiec"]}
)
SCENARIOS = {"evening": EVENING, "night": NIGHT, "re-planned": NIGHT.changed(replan_s=5000)}
SHORT_PASSES = EVENING.changed(radio={"command_stations": ["Helmos"], "min_elevation_deg": 20})


@cache
def planned(name):
    ground = GroundSegment.of(
        (SCENARIOS | {"short passes": SHORT_PASSES})[name], solver="highs", gap=0.05
    )
    return ground, ground.first_plan()


@pytest.fixture
def fly(in_memory, tmp_path_factory):
    def flown(name, faults=()):
        ground, plan = planned(name)
        wiring = in_memory(state=tmp_path_factory.mktemp("state")).wiring()
        return Trial.of(ground, "markov", 3, faults).fly(wiring, plan, None)

    return flown


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_daemon_and_evaluation_agree_and_no_key_is_left_unreported(fly, name):
    flight, (ground, plan) = fly(name), planned(name)
    mission, truth = ground.mission, Trial.of(ground, "markov", 3, []).truth

    contacts, pairings = simulate(plan, truth, "coordinated", None, ground.replanning(truth.sky))
    assert (flight.verdict.passed, flight.verdict.skipped) == (True, {}), flight.verdict.failures
    assert np.array_equal(flight.chosen, contacts)
    out_of_view = [not mission.coverage.in_view(start)[s] for s, _, start, _ in contacts]
    assert any(out_of_view) == (name != "evening")  # there, none has had an earlier pass
    assert sorted(flight.pairings) == sorted(pairings)
    status = flight.closing
    assert status.time_ms > mission.end_ms and not status.alarms
    assert 0 < status.confirmed_bits == sum(pairing.bits for pairing in pairings)


@pytest.mark.parametrize("faults", [[], [Fault(kind="released-terminal", slot=0)]])
def test_a_closing_pairing_for_a_satellite_that_has_left_view_is_made(fly, monkeypatch, faults):
    """Rounding can leave a bit, which is paired when a later satellite comes into view."""
    solve, (ground, plan) = plan_accounts.closing_pairings, planned("short passes")
    closings = []

    def leaving_a_bit(*given):
        closings.append([one._replace(bits=max(1, one.bits - 1)) for one in solve(*given)])
        return closings[-1]

    monkeypatch.setattr(plan_accounts, "closing_pairings", leaving_a_bit)
    flight, coverage = fly("short passes", faults), ground.mission.coverage
    in_view = coverage.in_view(coverage.closing_slots.max())
    assert any(not in_view[one.satellite] for one in closings[-1])
    assert flight.verdict.passed, flight.verdict.failures
    _, pairings = simulate(plan, Trial.of(ground, "markov", 3, []).truth, "coordinated", None)
    assert sorted(flight.pairings) == sorted(pairings)
    assert flight.closing.confirmed_bits == sum(pairing.bits for pairing in pairings)


def test_silence_through_a_command_pass_raises_the_alarm_until_the_satellite_is_heard(fly):
    first, end = planned("night")[0].mission.coverage.command_passes(0)[0].tolist()
    faults = [Fault(kind="silent-terminal", slot=first, slots=end - first)]
    assert fly("night", faults).verdict.passed
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Health, "_excused", lambda _, mission, slot: set(mission.satellites))
        assert "silent-terminal was not raised" in str(fly("night", faults).verdict.failures)


def test_a_pass_that_a_wrong_clock_jumped_over_does_not_count_as_silence(fly):
    faults = [Fault(kind="clock-step", slot=slot, step_s=240.0) for slot in (27, 40)]
    assert not fly("evening", faults).verdict.failures["alarms"]


def test_the_judge_refuses_an_alarm_that_the_orbit_explains(fly, monkeypatch):
    monkeypatch.setattr(Health, "_excused", lambda *_: set())
    assert "silent-terminal has no cause" in str(fly("evening").verdict.failures)


def test_the_judge_refuses_a_change_that_the_satellite_cannot_hear(fly, monkeypatch):
    monkeypatch.setattr(RadioReach, "revisable", lambda *_: np.ones(1, bool))
    monkeypatch.setattr(Health, "terminals", lambda *_: [True])
    assert "out of view" in str(fly("night").verdict.failures["rules"])


def test_an_outage_stops_a_station_whose_satellite_is_out_of_view(fly, monkeypatch):
    mission = planned("night")[0].mission
    _, station, start, end = next(
        one for one in fly("night").chosen.tolist() if not mission.coverage.in_view(one[2])[one[0]]
    )
    out = Fault(kind="outage", station=mission.stations[station], slot=start - 3, slots=end - start)
    faults = [out, Fault(kind="controller-kill", slot=start + 1)]
    flight = fly("night", faults)
    assert flight.verdict.passed, flight.verdict.failures
    (report,) = (one for one in flight.reports if one.time_ms == mission.time_ms(start))
    assert (report.detections, flight.closing.held_reports) == (0, 0)
    monkeypatch.setattr(timelines, "for_mounts", lambda contacts, *_: contacts)
    assert "keeps a contact" in str(fly("night", faults).verdict.failures["operator"])


def test_the_judge_refuses_time_that_was_taken_back_and_given_to_another(fly, monkeypatch):
    for module in promises, policies:
        monkeypatch.setattr(module, "promised", lambda _, timetable, now_ms: timetable)
    passing = [Fault(kind="cloud", slot=slot, slots=2) for slot in (4, 22, 40)]
    assert "may still come to" in str(fly("evening", passing).verdict.failures["rules"])


def test_seeded_fault_runs_keep_every_invariant():
    verdicts = satlock.campaign(EVENING, seeds=4)
    assert {seed: v.failures for seed, v in verdicts.items() if not v.passed} == {}
