import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import satlock
from satlock.flights.ground_segment import GroundSegment
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.scoring import broken_rules, idle, payoffs
from satlock_core.solving.effort import Effort
from satlock_core.solving.linear_program import Builder
from satlock_planner import planning, search
from satlock_planner.integer_solvers import solve_integer
from satlock_planner.slots import large_search, reduction, stored_relay
from satlock_planner.slots.problem import Problem
from support import (
    ENDS,
    all_pairs,
    as_record,
    every_schedule,
    mission_of,
    plan_of,
    random_mission,
    rescore,
    slot_yields,
)

SEEDS = st.integers(0, 10**6)
OBJECTIVES = st.sampled_from(["total", "max-min"])
SOLVERS = st.sampled_from(["cbc", "highs"])


@pytest.mark.parametrize(("name", "mbit"), [("paper-low", 180.36), ("paper-high", 113.76)])
@pytest.mark.parametrize("solver", ["cbc", "highs"])
def test_clear_sky_bounds_match_the_check_values(name, mbit, solver):
    certificate = satlock.plan(name, weather="clear", solver=solver).certificate
    assert certificate.status == "optimal"
    assert certificate.bound_bits == pytest.approx(mbit * 1e6, rel=1e-4)


@given(SEEDS, OBJECTIVES, SOLVERS, st.booleans())
def test_the_live_ilp_equals_brute_force(seed, objective, solver, relax_first):
    mission, sky = random_mission(seed, objective=objective, per_slot=5)
    reachable = np.unique(mission.options.target)

    def value(record):
        bits = np.array(list(rescore(record).values()))
        return (bits[reachable].min() if objective == "max-min" else 0), mission.weights @ bits

    best = max(map(value, every_schedule(as_record(mission, sky))))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_SMALL", 0 if relax_first else 1000)
        plan = plan_of(mission, sky, solver=solver)
    assert value(as_record(mission, sky, plan.schedule)) == pytest.approx(best)
    assert plan.certificate.bound_bits == pytest.approx(best[objective == "total"], abs=0.1)
    assert plan.certificate.status == "optimal"


def best_pairing(mission, inflows):
    """Solve an independent LP for one satellite: z[slot, demand], level[slot, station], floor."""
    slots, capacity = len(inflows), mission.rules.pool_capacity_bits
    uses = np.array([[station in ends for ends in ENDS] for station in range(3)], dtype=float)
    each, before = np.eye(slots), np.eye(slots, k=-1)
    balance = np.hstack(
        [np.kron(each, uses), np.kron(each - before, np.eye(3)), np.zeros((3 * slots, 1))]
    )
    drawn = np.hstack([np.kron(each, uses), np.zeros((3 * slots, 3 * slots + 1))])
    # A level is counted after the slot's downlink, and that slot's pairings then draw on it.
    levels = np.hstack(
        [np.zeros((3 * slots, 3 * slots)), np.eye(3 * slots), np.zeros((3 * slots, 1))]
    )
    balance[:, : 3 * slots] = np.kron(before, uses)
    seen = set(mission.options.target.tolist())
    reachable = [k for k, ends in enumerate(ENDS) if seen >= set(ends)]
    floors = np.hstack([-np.tile(np.eye(3), slots), np.zeros((3, 3 * slots)), np.ones((3, 1))])[
        reachable
    ]
    gain = np.zeros(6 * slots + 1)
    if mission.rules.objective == "total":
        gain[: 3 * slots] = np.tile(mission.weights, slots)
    else:
        gain[-1] = bool(reachable)
    limits = np.concatenate([np.ravel(inflows), np.zeros(3 * slots + len(reachable))])
    return -linprog(
        -gain,
        np.vstack([balance, drawn - levels, floors]),
        limits,
        bounds=(0, None)
        if not capacity
        else [(0, None)] * (3 * slots) + [(0, capacity)] * (3 * slots) + [(0, None)],
    ).fun


@settings(max_examples=24)
@given(SEEDS, OBJECTIVES, SOLVERS, st.sampled_from([None, 300_000]))
def test_the_stored_ilp_equals_brute_force(seed, objective, solver, capacity):
    mission, sky = random_mission(
        seed,
        "stored",
        slots=4,
        per_slot=2,
        satellites=1,
        objective=objective,
        pool_capacity_bits=capacity,
    )
    best = 0
    for record in every_schedule(as_record(mission, sky)):
        inflows = np.zeros((mission.slots, 3))
        for slot, gains in enumerate(slot_yields(record)):
            for option, bits in gains:
                inflows[slot, "ABC".index(option["target"])] = bits
        best = max(best, best_pairing(mission, inflows))
    plan = plan_of(mission, sky, solver=solver)
    assert plan.certificate.value_bits == pytest.approx(best, abs=0.1)
    assert plan.certificate.bound_bits == pytest.approx(best, abs=0.1)
    plain = rescore(as_record(mission, sky, plan.schedule, plan.pairings))
    assert list(plain.values()) == pytest.approx(plan.expected_bits.tolist())


@given(SEEDS)
def test_a_stored_plan_over_several_satellites_keeps_the_rules(seed):
    mission, sky = random_mission(seed, "stored", slots=6, per_slot=7)
    plan = plan_of(mission, sky)
    for slot, chosen in enumerate(mission.options.by_slot(plan.schedule)):
        assert broken_rules(mission, slot, chosen.tolist()) == []
    assert plan.certificate.status == "optimal"


def test_splitting_into_parts_loses_nothing(monkeypatch):
    ground = GroundSegment.of(all_pairs("53:64/8/1"), solver="highs", gap=0)
    whole = ground.first_plan().certificate
    monkeypatch.setattr(reduction, "_PART_OPTIONS", 40)
    mission = ground.mission
    problem = Problem(
        mission,
        payoffs(mission, ground.outlook.clear_chance),
        Accounts.empty(mission),
        idle(mission),
    )
    assert len(reduction.independent_parts(problem, reduction.useful_options(problem))) > 2
    split = ground.first_plan().certificate
    assert (split.status, split.value_bits) == ("optimal", pytest.approx(whole.value_bits))


def test_a_plan_that_runs_out_of_time_says_so_and_keeps_a_valid_bound():
    scenario = all_pairs("53:64/8/1")
    hurried, best = satlock.plan(scenario, time_limit_s=0), satlock.plan(scenario)
    assert hurried.certificate.status == "time-limit"
    assert (
        hurried.certificate.value_bits
        <= best.certificate.value_bits
        <= hurried.certificate.bound_bits
    )


@pytest.mark.parametrize("solver", ["cbc", "highs"])
def test_a_solver_stopped_by_its_limit_reports_its_bound_and_not_its_incumbent(solver):
    # A decomposition-split problem, which branch and bound cannot finish in hours.
    rng, builder = np.random.default_rng(0), Builder()
    x = builder.columns(np.ones(60), integer=True)
    sizes = rng.integers(1, 100, (7, 60)).astype(float)
    builder.add(np.repeat(builder.rows(sizes.sum(axis=1) // 2), 60), np.tile(x, 7), sizes.ravel())
    gain = sizes.sum(axis=0)
    outcome = solve_integer(solver, builder.build(), gain, np.zeros(60), 0.5, 0)
    assert outcome.timed_out
    assert outcome.bound >= (sizes.sum(axis=1) // 2).sum() - 0.01


def test_minimums_come_before_the_total_and_a_shortfall_is_named():
    rows = [(0, 0, (0,), 1000), (0, 1, (0,), 300)]
    clear = np.ones((1, 3), dtype=bool)
    assert plan_of(mission_of(rows, 1), clear).expected_bits.tolist() == [1000, 0, 0]
    met = plan_of(mission_of(rows, 1, minimums=(0, 200, 0)), clear)
    assert (met.expected_bits.tolist(), met.shortfalls) == ([0, 300, 0], {})
    assert plan_of(mission_of(rows, 1, minimums=(0, 500, 7)), clear).shortfalls == {
        "B-C": 200,
        "A-C": 7,
    }


def test_a_demand_with_no_contact_does_not_flatten_max_min():
    rows = [
        (slot, target, (0,), bits) for slot in (0, 2, 4) for target, bits in ((0, 1000), (1, 300))
    ]
    plan = plan_of(mission_of(rows, 5, objective="max-min"), np.ones((5, 3), dtype=bool))
    assert plan.expected_bits.tolist() == [1000, 600, 0]


def test_a_plan_starts_from_given_pools_and_pointing():
    mission = mission_of([(0, 1, (0,), 1000), (0, 2, (0,), 600)], 1, relay="stored")
    opening, clear = Accounts.empty(mission), np.ones((1, 3), dtype=bool)
    opening.pools[0, 0] = 5000
    assert plan_of(mission, clear, opening=opening).expected_bits.round().tolist() == [1000, 0, 0]
    pointed = plan_of(mission, clear, opening=opening, pointing=np.array([2, -1, -1]))
    assert pointed.expected_bits.round().tolist() == [0, 0, 600]
    assert pointed.pool_prices[0, 2] == pytest.approx(1)


def test_a_free_satellite_keeps_collecting_for_the_next_plan():
    plan = plan_of(mission_of([(0, 0, (0,), 1000)], 1, relay="stored"))
    assert (plan.schedule.tolist(), plan.certificate.value_bits) == ([0], 0)


@pytest.mark.parametrize("relay", ["live", "stored"])
@pytest.mark.parametrize("objective", ["total", "max-min"])
@pytest.mark.parametrize("solver", ["cbc", "highs"])
def test_a_window_with_no_option_gives_an_empty_plan(relay, objective, solver):
    plan = plan_of(mission_of([], 2, relay=relay, objective=objective), solver=solver)
    assert (plan.certificate.status, plan.certificate.bound_bits) == ("optimal", 0)


@pytest.mark.parametrize("objective", ["total", "max-min"])
@pytest.mark.parametrize("simplex_s", [15, 0])
def test_improving_satellites_in_groups_keeps_the_rules_and_a_valid_bound(
    monkeypatch, objective, simplex_s
):
    mission, sky = random_mission(7, "stored", slots=12, per_slot=6, objective=objective)
    best = plan_of(mission, sky).certificate.value_bits
    monkeypatch.setattr(stored_relay, "_LARGE_OPTIONS", 0)
    monkeypatch.setattr(large_search, "_SIMPLEX_S", simplex_s)
    problem = Problem(mission, payoffs(mission, sky), Accounts.empty(mission), idle(mission))
    plan = planning.make_plan(problem, None, "clear", Effort(time_limit_s=1.5, gap=0))
    plain = rescore(as_record(mission, sky, plan.schedule, plan.pairings))
    assert list(plain.values()) == pytest.approx(plan.expected_bits.tolist())
    assert 0 < plan.certificate.value_bits <= best + 0.1 <= plan.certificate.bound_bits + 0.2
