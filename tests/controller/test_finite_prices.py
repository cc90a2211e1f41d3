"""Prices and the networks' inputs are finite, however odd the mission."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from satlock.flights.ground_segment import GroundSegment
from satlock.flights.trial import Trial
from satlock_controller.decision.contacts import price_features
from satlock_controller.decision.manifest import widths
from satlock_controller.decision.model_files import load_model
from satlock_controller.decision.slots import features, independent_features, stored_lookahead
from satlock_controller.decision.slots.rollout import roll_out
from satlock_controller.decision.state import Observation
from satlock_controller.decision.step import prepare, step
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.outlook import Outlook
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_checks import check_plan
from satlock_models import shipped
from support import mission_of, random_mission

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CASES = Path(__file__).parents[1] / "cases"
SEEDS = st.integers(0, 10**6)
OBJECTIVES = st.sampled_from(["total", "max-min", "supply"])
MODEL = load_model(shipped("coordinated")[0])
AMOUNTS = [0, 0, 1, 1e3, 1e6, 1e15]
CHANCES = [0, 1e-40, 0.3, 1, 1]
A, B, C = range(3)


def finite(values):
    assert np.isfinite(values).all()
    return values


def odd_plan(mission, objective, rng):
    """Leave out some demands, and take all else that prices depend on to its extremes."""
    kept = rng.permutation(len(mission.demands))[: rng.integers(1, 4)]
    uses = [rng.choice(AMOUNTS[2:]), *rng.choice(AMOUNTS, len(kept) - 1)]
    demands = tuple(
        replace(
            mission.demands[index],
            weight=rng.choice([1e-6, 1, 1, 1e6]),
            min_bits=rng.choice(AMOUNTS) * (rng.random() < 0.3),
            use_bits_per_day=use,
        )
        for index, use in zip(kept, uses, strict=True)
    )
    rules = replace(mission.rules, objective=objective)
    mission = replace(mission, demands=demands, rules=rules)
    stations = len(mission.stations)
    chance = rng.choice(CHANCES, (mission.slots, stations))
    forecast = chance if rng.random() < 0.5 else None
    plan = Plan.unsolved(mission, Outlook(chance, rng.choice([0, 0.9, 1], stations), forecast))
    return replace(
        plan,
        pool_prices=rng.choice([0, 1e-9, 1], plan.pool_prices.shape),
        demand_prices=rng.choice([0, 1e-9, 1], len(demands)),
    )


def odd_observation(plan, slot, rng):
    shape, demands = plan.opening.pools.shape, len(plan.mission.demands)
    accounts = Accounts(*(rng.choice(AMOUNTS, size) for size in (shape, demands, demands)))
    return Observation(slot, rng.choice(CHANCES, shape[1]), rng.random(shape) < 0.9, accounts)


def test_a_slot_in_which_no_key_has_a_price_is_left_idle_without_asking_the_network():
    mission = mission_of([(0, C, (0,), 1000), (1, A, (0,), 1000)], 2, relay="stored")
    mission = replace(mission, demands=mission.demands[:1])
    plan, asked = Plan.unsolved(mission, Outlook(np.ones((2, 3)), np.ones(3))), []
    for samples_skies in (True, False):
        state = prepare(plan, "coordinated", lambda inputs: asked.append(inputs) or MODEL(inputs))
        state.samples_skies = samples_skies
        decision = step(state, Observation(0, np.ones(3), np.ones((3, 3), bool), plan.opening))
        assert (decision.chosen.tolist(), decision.fallback, asked) == ([], "", [])


def test_a_mission_whose_demands_leave_out_most_stations_passes_its_verdict(in_memory):
    ground = GroundSegment.of(CASES / "two-demands-in-slots.toml", solver="highs", gap=0.2)
    trial = Trial.of(ground, "markov", 0, [])
    verdict = trial.fly(in_memory().wiring(), ground.first_plan(), MODEL).verdict
    assert verdict.passed, verdict.failures


@settings(max_examples=150)
@given(SEEDS, st.sampled_from(["live", "stored"]), OBJECTIVES)
def test_all_is_finite_in_slots(seed, relay, objective):
    (mission, _), rng = random_mission(seed, relay, slots=5), np.random.default_rng(seed)
    plan = odd_plan(mission, objective, rng)
    mission, table = plan.mission, plan.mission.options
    table = replace(table, bits=rng.choice([0, 1e-6, 1, 1e5, 1e12], len(table)))
    if relay == "live":
        table = table.only(table.target < len(mission.demands))
        table = replace(table, stations=mission.ends[table.target])
    orders = [Pairing(5, s, 0, rng.choice(AMOUNTS)) for s in range(3 * (relay == "stored"))]
    schedule = np.flatnonzero(rng.random(len(table)) < rng.choice([0, 0.5]))
    mission = replace(mission, options=table)
    check_plan(plan := replace(plan, mission=mission, schedule=schedule, pairings=tuple(orders)))
    states = [prepare(plan, "coordinated", lambda inputs: MODEL(finite(inputs)))]
    if relay == "live":
        states += [prepare(plan, "independent", lambda inputs: finite(inputs)[:, :3])]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stored_lookahead, "roll_out", lambda *given: finite(roll_out(*given)))
        for slot in range(mission.slots):
            seen = odd_observation(plan, slot, rng)
            assert finite(states[0].pricing.worth(slot, seen.accounts)).min() >= 0
            assert [step(state, seen).fallback for state in states] == [""] * len(states)


@cache
def evening():
    return GroundSegment.of(CASES / "evening.toml").mission


@given(SEEDS, OBJECTIVES, st.booleans())
def test_all_is_finite_in_contacts(seed, objective, learned):
    mission, rng = evening(), np.random.default_rng(seed)
    passes = mission.passes
    gains = rng.choice([0, 1e-9, 1, 1, 1e3], len(passes)).repeat(passes.end - passes.first)
    passes = replace(passes, counts=passes.counts * gains[:, None])
    starts = passes.row_of_slot_0 + passes.first
    bits = mission.block_bits(np.add.reduceat(passes.counts, starts).T)
    mission = replace(mission, passes=passes, options=replace(mission.options, bits=bits))
    check_plan(plan := odd_plan(mission, objective, rng))
    state = prepare(plan, "coordinated", (lambda rows: finite(rows)[:, :1]) if learned else None)
    first = int(rng.choice(passes.first))
    for slot in range(first, min(first + 3, passes.end.max())):
        seen = odd_observation(plan, slot, rng)
        tick = state.tick(slot, seen.clear, seen.available, None)
        if len(tick.at_hand):
            assert finite(state.prices(tick, seen.accounts, 0 * seen.accounts.pools)).min() >= 0
        decision = step(state, seen)
        assert decision.fallback == ""
        finite(decision.chosen.key_bits)


def test_the_manifest_states_the_widths_that_the_features_have():
    agents = independent_features.INPUTS, independent_features.ACTIONS
    assert widths("coordinated", "slot") == (features.INPUTS, 1)
    assert widths("independent", "slot") == agents
    assert widths("coordinated", "contact") == (price_features.INPUTS, 1)
