import json
from contextlib import nullcontext
from functools import cache
from xml.etree import ElementTree

import pytest

import satlock
from hil.broken_controllers import BREAKS
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.trial import Trial
from satlock_controller.decision.model_files import choose_model
from satlock_controller.decision.state import State
from satlock_controller.service.access import Sender
from satlock_controller.service.service import Service
from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire.client import ask_status, send_upload
from satlock_core.wire.messages import Refused, Status
from satlock_hil import trace
from satlock_hil.faults.fault import Fault
from support import all_pairs

LIVE = all_pairs("53:64/8/1", hours=1)
STORED = all_pairs("53:36/6/1", hours=1, rules={"relay": "stored", "pool_capacity_bits": 10**7})


@cache
def planned(stored):
    ground = GroundSegment.of(STORED if stored else LIVE, solver="highs", gap=0.05)
    return ground, ground.first_plan()


@pytest.fixture
def fly(in_memory):
    def flown(faults=(), *, stored=False, waiting=False, policy="coordinated", **settings):
        (ground, plan), wiring = planned(stored), in_memory(policy=policy, **settings).wiring()
        if waiting:
            send_upload(wiring.control, encode_plan(plan))
        model = choose_model(policy, ground.mission)
        return Trial.of(ground, "clear", 3, faults).fly(wiring, None if waiting else plan, model)

    return flown


@pytest.fixture
def break_with(monkeypatch):
    def apply(name):
        one = BREAKS[name]
        sound = getattr(one.owner, one.name)
        monkeypatch.setattr(one.owner, one.name, lambda *a, **k: one.broken(sound, *a, **k))
        return one

    return apply


@pytest.fixture
def hil_in_memory(in_memory, monkeypatch):
    """A controller that `satlock.hil` reaches at any address."""
    controller = in_memory()
    wiring = nullcontext(controller.wiring())
    monkeypatch.setattr("satlock.api.hil.connected", lambda *_, **__: wiring)
    return controller


@pytest.fixture
def released(monkeypatch):
    """Statuses lack the role, as in the first release."""
    sound = Service._status
    monkeypatch.setattr(
        Service, "_status", lambda *a, **k: Status(**dict(sound(*a, **k)) | {"role": ""})
    )
    ready = State.__init__

    def by_the_network_alone(state, *arguments):
        ready(state, *arguments)
        state.samples_skies = False

    monkeypatch.setattr(State, "__init__", by_the_network_alone)


@pytest.mark.parametrize("name", BREAKS)
def test_a_broken_controller_fails_for_the_right_reason(fly, break_with, name):
    one = break_with(name)
    verdict = fly(one.faults, stored=one.stored).verdict
    assert any(one.words in failure for failure in verdict.failures[one.check]), verdict.failures
    suite = ElementTree.fromstring(verdict.junit("broken")).find("testsuite")
    assert suite.find(f"testcase[@name='{one.check}']/failure") is not None
    assert int(suite.get("failures")) == len(suite.findall(".//failure"))


@pytest.mark.parametrize(
    ("fault", "stored"), sorted({(one.fault or "", one.stored) for one in BREAKS.values()})
)
def test_a_sound_controller_passes_the_same_flights_with_nothing_skipped(fly, fault, stored):
    faults = [Fault(kind=fault, slot=6, slots=8)] if fault else []
    verdict = fly(faults, stored=stored).verdict
    assert (verdict.passed, verdict.skipped) == (True, {}), verdict.failures


def test_a_qber_limit_that_lets_tapped_key_through_fails(fly):
    verdict = fly([Fault(kind="eavesdropper", slot=6, slots=8)], qber_abort=0.4).verdict
    assert verdict.failures["ledger"]


@pytest.mark.parametrize("policy", ["coordinated", "greedy", "direct", "plan"])
def test_under_an_unknown_plan_the_rest_is_skipped_and_not_passed(fly, policy):
    verdict = fly(stored=True, waiting=True, policy=policy).verdict
    assert (verdict.passed, set(verdict.skipped)) == (True, {"choices", "pairings"})
    suite = ElementTree.fromstring(verdict.junit("waiting")).find("testsuite")
    assert "reproduce" in suite.find("testcase[@name='choices']/skipped").get("message")
    assert suite.get("skipped") == "2"


@pytest.mark.parametrize("policy", ["coordinated", "greedy"])
def test_under_an_unknown_plan_idling_still_fails(fly, break_with, policy):
    break_with("stops after three slots")
    assert "left idle" in fly(waiting=True, policy=policy).verdict.failures["choices"][0]


def test_hil_reproduces_a_waiting_plan_and_so_skips_nothing(hil_in_memory):
    send_upload(hil_in_memory, encode_plan(satlock.plan("paper-high")))
    run = satlock.hil("paper-high", "memory")
    assert (run.plan, run.verdict.passed, run.verdict.skipped) == (None, True, {})


def test_what_is_skipped_shows_in_every_output_beside_the_trace(hil_in_memory, cli, tmp_path):
    send_upload(hil_in_memory, encode_plan(satlock.plan("paper-high", weather="clear")))
    out = tmp_path / "out"
    assert "SKIPPED choices" in cli("hil", "paper-high", "--to", "memory", "--out", out).out
    assert list(json.loads((out / "run.json").read_text())["skipped"]) == ["choices"]
    assert "skipped: the harness could not reproduce" in (out / "report.html").read_text()
    lines = map(json.loads, (out / "trace.jsonl").read_text().splitlines())
    assert {"command", "report", "receipt"} <= {line["message"]["type"] for line in lines}


def test_the_trace_is_bounded(fly, monkeypatch):
    monkeypatch.setattr(trace, "MOST_MESSAGES", 10)
    lines = list(fly().trace.lines())
    assert len(lines) == 11 and json.loads(lines[-1])["left_out"] > 0


@pytest.mark.parametrize("names_roles", [True, False])
def test_hil_uploads_nothing_without_the_bench_role(
    hil_in_memory, monkeypatch, request, names_roles
):
    if not names_roles:
        request.getfixturevalue("released")
    monkeypatch.setattr("satlock.flights.controllers.LOCAL", Sender("operator"))
    with pytest.raises(Refused, match="bench role"):
        satlock.hil("paper-high", "memory")
    assert ask_status(hil_in_memory).mode == "no-plan"


def test_what_a_released_controller_cannot_answer_is_skipped(fly, released):
    verdict = fly([Fault(kind="false-report", slot=3), Fault(kind="clock-step", slot=9)]).verdict
    assert verdict.passed
    assert set(verdict.skipped) == {"commands", "confirmations", "alarms", "receipts", "clock"}


@pytest.mark.parametrize("step_s", [240, 1200, 86_400])
def test_alarms_are_still_raised_on_time_after_the_clock_was_ahead(fly, step_s):
    step = Fault(kind="clock-step", slot=6, slots=4, step_s=step_s)
    verdict = fly([step, Fault(kind="silent-terminal", slot=6, slots=8)], stored=True).verdict
    assert verdict.passed, verdict.failures
