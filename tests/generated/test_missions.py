"""A few generated missions pass their checks, and the checks fail when something is broken."""

import shlex
import warnings
from dataclasses import replace

import numpy as np
import pytest

from generated import solving_once
from generated.checks import check
from generated.features import draw
from generated.trial import fly_missions, summary
from satlock.flights import sky_flights
from satlock_controller.service.service import Service
from satlock_core.wire.messages import Deliver, Pair, Receipt

SEEDS = {
    "live relay under supply": 0,
    "pool capacity in slots": 16,
    "rolling plans under radio": 90,
    "max-min contacts": 60,
    "on board": 86,
    "real processes": 48,
    "a clock steps back to before the plan": 47,
    "a clock steps back into a plan that has closed": 238,
    "the order of a slot's pairings moves the score": 54,
}
STORED_SLOTS, CONTACTS, LIVE_RELAY = 16, 12, 14
# These cases rest on the exact times of their passes, which a change of node would move.
WITHOUT = {238: ("an epoch",), 54: ("a local time",)}


def check_seed(seed, folder, **options):
    """Check a mission that is quick to plan, with time to spare so that its plans never vary."""
    draft = draw(seed, WITHOUT.get(seed, ()))
    draft.options.update(time_limit_s=60, **options)
    return check(draft, folder)


@pytest.mark.parametrize("seed", SEEDS.values(), ids=SEEDS.keys())
def test_a_generated_mission_passes_and_delivers_key(seed, tmp_path):
    outcome = check_seed(seed, tmp_path)
    assert not outcome.failures, outcome.report
    assert outcome.delivered_bits > 0


def test_pairings_that_wait_out_of_view_together_are_made_as_one(tmp_path):
    outcome = check_seed(143, tmp_path, gap=0.9)
    assert not outcome.failures, outcome.report


def test_no_key_is_awaited_from_a_contact_that_only_a_fast_clock_reached(tmp_path):
    outcome = check_seed(202, tmp_path, gap=0.9)
    assert not outcome.failures, outcome.report


def test_those_missions_span_the_main_features():
    drawn = {name for seed in SEEDS.values() for name in draw(seed).features}
    assert drawn >= {
        *("slots", "contacts", "live relay", "stored relay", "total", "max-min", "supply"),
        *("radio", "rolling plans", "pool capacity", "on board", "real processes"),
    }


def drop_messages(monkeypatch, kind):
    """Break the controller, so that it never sends this kind of message."""
    sound = Service.receive

    def receive(*arguments):
        return [(to, message) for to, message in sound(*arguments) if not isinstance(message, kind)]

    monkeypatch.setattr(Service, "receive", receive)


def failures_of(seed, folder):
    return "\n".join(check_seed(seed, folder).failures)


@pytest.mark.parametrize("seed", [STORED_SLOTS, CONTACTS])
def test_a_controller_that_orders_no_pairing_fails_every_flight(seed, tmp_path, monkeypatch):
    drop_messages(monkeypatch, Pair | Deliver)
    (tmp_path / "faults.toml").write_text('[[faults]]\nkind = "duplicated-messages"\nslot = 1')
    failures = "\n".join(check_seed(seed, tmp_path, faults=tmp_path / "faults.toml").failures)
    assert "without faults: the verdict fails ledger" in failures
    assert "with faults: the verdict fails ledger" in failures
    assert "evaluated alone: the pairings differ" in failures


@pytest.mark.parametrize("seed", [STORED_SLOTS, CONTACTS])
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda chosen, pairings: (chosen[1:], pairings), "the choices differ"),
        (lambda chosen, pairings: (chosen, pairings[1:]), "the bits by demand differ"),
        (lambda chosen, pairings: (np.repeat(chosen, 4, axis=0), pairings), "plan breaks a rule"),
        (lambda chosen, pairings: 1 / 0, "ZeroDivisionError"),
    ],
    ids=["one choice fewer", "one pairing fewer", "every choice repeated", "an exception"],
)
def test_a_broken_simulator_fails_only_the_evaluations(seed, change, words, tmp_path, monkeypatch):
    sound = sky_flights.simulate
    monkeypatch.setattr(sky_flights, "simulate", lambda *a, **k: change(*sound(*a, **k)))
    failures = check_seed(seed, tmp_path).failures
    assert any(words in failure for failure in failures), failures
    assert all(failure.startswith("evaluated") for failure in failures), failures


def test_a_bound_that_is_too_low_and_a_strange_warning_fail(tmp_path, monkeypatch):
    sound = solving_once.hindsight

    def too_low(*arguments):
        warnings.warn("overflow", RuntimeWarning, stacklevel=1)
        return replace(sound(*arguments), bound_bits=1.0, objective_bound=1.0)

    monkeypatch.setattr(solving_once, "hindsight", too_low)
    failures = failures_of(STORED_SLOTS, tmp_path)
    assert "the daemon beats the bound in bits" in failures
    assert "coordinated beats the bound in objective" in failures
    assert "RuntimeWarning: overflow" in failures


def test_a_trial_keeps_and_prints_what_flies_a_failure_again(tmp_path, monkeypatch, capsys, cli):
    seeds, scenario = range(LIVE_RELAY, LIVE_RELAY + 1), tmp_path / f"{LIVE_RELAY}/scenario.toml"
    assert "1 of 1 gave key" in summary(fly_missions(seeds, tmp_path))
    assert not scenario.exists()
    drop_messages(monkeypatch, Receipt)
    fly_missions(seeds, tmp_path)
    printed = capsys.readouterr().out
    assert scenario.read_text(encoding="utf-8") in printed
    assert f"generated --first-seed {LIVE_RELAY} --missions 1" in printed
    # The command starts a controller of its own, which is sound.
    assert cli(*shlex.split(printed.splitlines()[-1])[1:]).code == 0
