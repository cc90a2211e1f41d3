import itertools
import time
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Demand
from satlock_core.mission.scoring import broken_rules, idle, payoffs, score
from satlock_core.solving.effort import Effort
from satlock_planner import planning
from satlock_planner.slots import large_search, stored_relay
from satlock_planner.slots.decomposition import decompose
from satlock_planner.slots.lagrangian import lagrangian_rounds
from satlock_planner.slots.problem import Problem
from satlock_planner.slots.reduction import useful_options
from satlock_planner.slots.satellite_subproblem import best_downlinks
from satlock_planner.slots.stored_schedule import pairings_for
from support import mission_of, plan_of, random_mission

SEEDS = st.integers(0, 10**6)


def random_problem(seed, **size):
    """Return a problem with key already on board, and satellites already pointing."""
    mission, _ = random_mission(seed, "stored", **size)
    rng = np.random.default_rng(seed)
    opening = Accounts(rng.integers(0, 2, (3, 3)) * rng.uniform(0, 5e5, (3, 3)), np.zeros(3))
    chance = rng.uniform(0.2, 1, (mission.slots, 3))
    return Problem(mission, payoffs(mission, chance), opening, rng.integers(-1, 3, 3)), chance


def value_of(problem, chosen):
    pairings = pairings_for(problem, chosen)
    return score(
        problem.mission, problem.worth, chosen, pairings, problem.opening, problem.pointing
    ).objective


@given(SEEDS, st.sampled_from([0, 3, 10**6]))
def test_a_satellites_bound_holds_at_any_node_cap_and_is_exact_without_one(seed, most_nodes):
    problem, _ = random_problem(seed, slots=3, per_slot=2, satellites=1)
    decomposition, table = decompose(problem, useful_options(problem)), problem.mission.options
    price = (
        np.random.default_rng(seed).uniform(0, 0.4)
        * decomposition.price_ceiling[decomposition.resources[:, 0]]
    )

    def profit(taken):
        return value_of(problem, decomposition.options[taken]) - price[taken].sum()

    choices = map(np.array, itertools.product([False, True], repeat=len(price)))
    best = max(
        profit(taken)
        for taken in choices
        if len(set(table.slot[decomposition.options[taken]])) == taken.sum()
    )
    (part,) = decomposition.parts
    taken, blend = np.zeros(len(price), bool), np.full(len(part.covers), 1 / len(part.covers))
    bound, _ = best_downlinks(part.downlinks, price, part.covers, blend, taken, most_nodes)
    assert bound + decomposition.idle_bits >= best - 0.1
    if most_nodes > 3:
        assert [bound + decomposition.idle_bits, profit(taken)] == pytest.approx(
            [best, best], abs=0.1
        )


def assert_rounds_bracket_the_optimum(problem, best_bits):
    mission = problem.mission
    rounds = lagrangian_rounds(decompose(problem, useful_options(problem)), time.monotonic() + 600)
    for chosen, bound in itertools.islice(rounds, 2):
        for slot in range(mission.slots):
            assert not broken_rules(mission, slot, chosen[mission.options.slot[chosen] == slot])
        assert value_of(problem, chosen) - 0.1 <= best_bits <= bound + 0.1


@given(SEEDS)
def test_each_round_keeps_the_rules_and_brackets_the_optimum(seed):
    problem, chance = random_problem(seed, slots=4, per_slot=6)
    best = plan_of(problem.mission, chance, opening=problem.opening, pointing=problem.pointing)
    assert_rounds_bracket_the_optimum(problem, best.certificate.value_bits)


@given(SEEDS)
def test_so_it_does_with_satellites_split_between_unconnected_demands(seed):
    rng = np.random.default_rng(seed)
    places = itertools.product(range(4), range(4), range(3))
    rows = [(t, g, (s,), rng.integers(1, 1000) * 1000) for t, g, s in places if rng.random() < 0.5]
    demands = Demand("A-B", (0, 1)), Demand("C-D", (2, 3), 2.0)
    mission = replace(
        mission_of(rows, 4, relay="stored"),
        stations=tuple("ABCD"),
        terminals=(1, 1, 2, 1),
        demands=demands,
    )
    opening = Accounts(rng.integers(0, 2, (3, 4)) * rng.uniform(0, 5e5, (3, 4)), np.zeros(2))
    problem = Problem(mission, payoffs(mission, np.ones((4, 4))), opening, rng.integers(-1, 4, 3))
    best = planning.make_plan(problem, None, "clear", Effort("highs", gap=0))
    with mock.patch("satlock_planner.slots.decomposition._WHOLE_OPTIONS", 0):
        parts = decompose(problem, useful_options(problem)).parts
        assert len(parts) == len({(s, g // 2) for _, g, (s,), _ in rows})
        assert_rounds_bracket_the_optimum(problem, best.certificate.value_bits)


def test_the_decomposition_proves_what_the_relaxation_cannot(monkeypatch):
    # One slot, so no schedule reaches both ends. The relaxation takes half of each downlink.
    mission = mission_of([(0, 0, (0,), 1000), (0, 1, (0,), 1000)], 1, relay="stored")
    monkeypatch.setattr(stored_relay, "_LARGE_OPTIONS", 0)
    monkeypatch.setattr(
        large_search, "_improved", lambda *_: pytest.fail("the decomposition fell short")
    )
    opening = Accounts(np.array([[0, 0, 0], [500.0, 500, 0], [0, 0, 0]]), np.zeros(3))
    problem = Problem(mission, payoffs(mission, np.ones((1, 3))), opening, idle(mission))
    certificate = planning.make_plan(problem, None, "clear", Effort(gap=0.4)).certificate
    assert certificate.value_bits == pytest.approx(500)
    assert certificate.bound_bits < 900


@pytest.mark.parametrize("rules", [{"objective": "max-min"}, {"pool_capacity_bits": 1000}])
def test_there_is_no_decomposition_where_closing_pools_do_not_settle_the_objective(rules):
    problem, _ = random_problem(0, **rules)
    assert decompose(problem, useful_options(problem)) is None
