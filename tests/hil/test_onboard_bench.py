"""A controller on board is judged as one on the ground is, and the same breaks fail it."""

import itertools
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pytest

import satlock
from hil import broken_contact_controllers, broken_controllers
from hil.broken_controllers import Break, nothing, sending, setting
from satlock.flights.controllers import fleet_settings, in_memory
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.trial import Trial
from satlock_controller.decision.contacts.shared_state import SharedState
from satlock_controller.service.claims import Claims
from satlock_controller.service.health import OnboardHealth
from satlock_controller.service.settings import Settings
from satlock_core.contacts.contact import Contact
from satlock_core.contacts.grant_keeper import GrantKeeper
from satlock_core.wire.messages import Claim
from satlock_hil.faults.fault import KINDS, Fault
from satlock_hil.judge.fleet import FleetJudge
from satlock_hil.judge.verdict import Verdict

CONVOY = satlock.load_scenario(Path(__file__).parents[1] / "cases/convoy.toml")
CAPPED = CONVOY.changed(rules=CONVOY.rules.changed(pool_capacity_bits=100_000))

# Of the ways to break a controller of slots, these need neither commands nor options.
_IN_EITHER_UNIT = {"receipts", "ledger", "pools", "pairings", "confirmations", "alarms", "clock"}
_IN_EITHER_UNIT |= {"counters", "deadlines"}
# fmt: off
BREAKS = {
    **{k: one for k, one in broken_controllers.BREAKS.items() if one.check in _IN_EITHER_UNIT},
    **broken_contact_controllers.BREAKS,
    "sends no claims": Break("choices", "it claims nothing", *sending(Claim, nothing)),
    "never gives time up": Break(
        "choices", "a sound controller claims",
        *setting(Claim, wanted=lambda claim: ((0, claim.until_ms),))),
    "numbers every claim alike": Break(
        "commands", "did not rise", *setting(Claim, number=lambda _: 1)),
    "no alarm for unanswered claims": Break(
        "alarms", "unanswered-claim was not raised", Claims, "review", lambda *_: (),
        fault="link-outage"),
    "ignores grants": Break("choices", "sound controller", Claims, "receive", nothing),
}
# fmt: on
for _name in "gives stations no orbit", "changes a timeline under one revision":
    del BREAKS[_name]  # nothing about these differs on board
# On board, a confirmation is held up by the radio. A silent terminal would have nothing to pair.
_UNCONFIRMED = "no alarm for unconfirmed pairings"
BREAKS[_UNCONFIRMED] = BREAKS[_UNCONFIRMED]._replace(fault="link-outage")
for _name in "pairs beyond a pool", "sends other totals than it keeps":  # these break `pair`
    BREAKS[_name] = BREAKS[_name]._replace(fault="released-terminal")


@cache
def planned(capped):
    ground = GroundSegment.of(CAPPED if capped else CONVOY, solver="highs", gap=0.1)
    return ground, ground.first_plan()


def lasting(kind):
    if kind in ("controller-kill", "clock-step"):
        return [Fault(kind=kind, slot=30, **({"step_s": -100} if kind == "clock-step" else {}))]
    if kind in ("outage", "cancel"):  # the operator is heard only in a command pass
        return [Fault(kind=kind, slot=18, slots=12)]
    first = 38 if kind == "link-outage" else 18  # by then there is key to pair
    return [Fault(kind=kind, slot=first, slots=60 - first)] if kind else []


@pytest.fixture
def fly(tmp_path):
    def flown(faults=(), *, capped=False, weather="clear"):
        (ground, plan), settings = planned(capped), Settings(tmp_path, clock="bench")
        with in_memory(fleet_settings(settings, ground.mission, onboard=True)) as wirings:
            return Trial.of(ground, weather, 3, faults).fly_fleet(wirings, plan, None, onboard=True)

    return flown


@pytest.mark.parametrize("kind", KINDS[: KINDS.index("cancel") + 1])
def test_each_fault_is_injected_and_skips_no_more_than_on_the_ground(fly, kind):
    flight = fly(lasting(kind), weather="markov")
    assert flight.verdict.passed, flight.verdict.failures
    assert set(flight.verdict.skipped) == ({"choices"} if kind == "clock-step" else set())
    assert bool(flight.closing.held_reports) == (kind == "false-report")
    assert flight.closing.counters["clock_steps"] == 3 * (kind == "clock-step")


@pytest.mark.parametrize("name", BREAKS)
def test_a_broken_controller_fails_on_board_for_the_right_reason(fly, monkeypatch, name):
    one = BREAKS[name]
    planned(one.stored)  # by sound code
    sound = getattr(one.owner, one.name)
    monkeypatch.setattr(one.owner, one.name, lambda *a, **k: one.broken(sound, *a, **k))
    failures = fly(lasting(one.fault), capped=one.stored).verdict.failures
    assert any(one.words in failure for failure in failures[one.check]), failures


def test_a_keeper_that_grants_everything_lets_a_terminal_be_held_twice(fly, monkeypatch):
    monkeypatch.setattr(GrantKeeper, "_taken", lambda *_: ())
    assert "is held twice" in str(fly().verdict.failures["rules"])


def test_so_does_a_controller_that_does_not_ask(fly, monkeypatch):
    for method in "choose", "permitted":
        monkeypatch.setattr(SharedState, method, getattr(SharedState.__base__, method))
    assert "is held twice" in str(fly().verdict.failures["rules"])


def test_an_alarm_that_the_horizon_explains_fails_and_names_its_satellite(fly, monkeypatch):
    monkeypatch.setattr(OnboardHealth, "alarm", OnboardHealth.__base__.alarm)
    failure = fly().verdict.failures["alarms"][0]
    assert failure.startswith("on Lead, slot 0: the alarm stale-sky has no cause")


def test_seeded_fault_runs_keep_every_invariant():
    verdicts = satlock.campaign(CONVOY, seeds=3, first_seed=4, onboard=True)
    assert {seed: v.failures for seed, v in verdicts.items() if not v.passed} == {}


def test_a_slot_that_was_held_twice_fails_though_a_kill_hid_one_contact_until_after_it():
    early, hidden = Contact(0, 1, 10, 21), Contact(0, 1, 20, 40)

    def seeing(contact, first):
        def in_force(slot):
            return {contact} if first <= slot < contact.end else set()

        return SimpleNamespace(contacts_in_force=in_force, conclude=lambda _: Verdict())

    judge = FleetJudge(planned(False)[0].mission, {"A": seeing(early, 0), "B": seeing(hidden, 21)})
    for slot, name in itertools.product(range(50), "AB"):
        judge.decided(slot, name)
    failures = judge.conclude([None, None]).failures["rules"]
    assert failures == ["Matera is held twice at 2026-09-21T22:13:20Z"]


def test_a_grant_that_was_kept_with_another_stations_claim_outlasts_a_kill():
    scenario = Path(__file__).parents[1] / "compatibility/v2/scenarios/supply.toml"
    verdict = satlock.campaign(scenario, seeds=1, first_seed=363, onboard=True)[363]
    assert verdict.passed, verdict.failures
