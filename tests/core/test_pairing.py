"""Bringing a plan's pairings forward, and the closing pairing with and without time to solve."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Demand
from satlock_core.pairing import closing
from satlock_core.pairing.closing import closing_pairings
from satlock_core.pairing.planned import Orders
from satlock_core.plan.plan import Plan
from satlock_core.solving import linear_program
from support import mission_of

MISSION = mission_of([], 9, relay="stored")
ORDERS = Pairing(4, 0, 0, 100), Pairing(9, 0, 0, 500), Pairing(9, 0, 2, 200)
PLAN = replace(Plan.unsolved(MISSION, None), pairings=ORDERS)


def holding(*pools):
    accounts = Accounts.empty(MISSION)
    accounts.pools[0] = pools
    return accounts


def after(mission, accounts, pairings):
    accounts = accounts.copy()
    for pairing in pairings:
        assert accounts.pair(mission, pairing) == pairing.bits == int(pairing.bits)
    return accounts


@pytest.mark.parametrize(
    ("pools", "delivered"),
    [
        ((400, 1000, 1000), [300, 0, 100]),  # A is shared three to one
        ((400, 60, 1000), [60, 0, 100]),  # the rest of A-B's share waits for key from B
        ((5000, 5000, 5000), [600, 0, 200]),  # never more than the plan orders
        ((0, 5000, 5000), [0, 0, 0]),
    ],
)
def test_pairings_come_forward_in_proportion_as_far_as_the_pools_allow(pools, delivered):
    accounts = holding(*pools)
    pairings = Orders(PLAN).bring_forward(0, accounts)
    assert after(MISSION, accounts, pairings).delivered.tolist() == delivered


@pytest.mark.parametrize(
    ("settings", "pools", "delivered"),
    [
        ({"objective": "max-min"}, (400, 1000, 1000), [205, 0, 200]),
        ({"objective": "max-min"}, (400, 1000, 0), [205, 0, 0]),
        ({"minimums": (0, 0, 1)}, (400, 1000, 1000), [205, 0, 200]),
        ({"minimums": (6, 0, 0), "objective": "max-min"}, (400, 1000, 1000), [405, 0, 0]),
    ],
)
def test_a_minimum_and_then_the_worst_demand_have_first_claim(settings, pools, delivered):
    mission, accounts = mission_of([], 9, relay="stored", **settings), holding(*pools)
    accounts.delivered[0] = 5
    pairings = Orders(replace(PLAN, mission=mission)).bring_forward(0, accounts)
    assert after(mission, accounts, pairings).delivered.tolist() == delivered


def test_what_came_forward_is_not_paired_again_even_after_a_restart():
    orders, paired, plenty = Orders(PLAN), np.zeros((3, 3)), holding(5000, 5000, 5000)
    for pairing in orders.bring_forward(0, holding(400, 1000, 1000)):
        orders.settle(pairing)
        paired[pairing.satellite, pairing.demand] += pairing.bits
    for either in orders, Orders(PLAN, paired):
        assert either.due(4, plenty) == []
        rest = [Pairing(9, 0, 0, 300), Pairing(9, 0, 2, 100)]
        assert either.bring_forward(9, plenty) == either.due(9, plenty) == rest


@pytest.mark.parametrize(
    ("settings", "delivered"),
    [
        ({"weights": (1, 1, 2)}, [0, 0, 100]),
        ({"weights": (1, 1, 2), "minimums": (30, 0, 0)}, [30, 0, 70]),
        ({"weights": (1, 1, 2), "objective": "max-min"}, [50, 0, 50]),
    ],
)
def test_with_no_time_to_solve_the_goals_keep_their_order(settings, delivered):
    mission = mission_of([], 1, relay="stored", **settings)
    mission = replace(mission, demands=mission.demands[::2])
    accounts = Accounts(holding(100, 100, 100).pools, np.zeros(2))
    got = after(mission, accounts, closing_pairings(mission, accounts, 0)).delivered
    assert got.tolist() == delivered[::2]


@pytest.mark.parametrize("objective", ["total", "max-min"])
def test_a_large_closing_pairing_matches_the_simplex_and_greedy_leaves_no_pair(
    objective, monkeypatch
):
    mission = replace(
        mission_of([], 1, relay="stored", objective=objective),
        satellites=tuple(f"S{number}" for number in range(30)),
        stations=tuple("ABCDEFGHIJ"),
        demands=tuple(Demand(str(ends), ends) for ends in itertools.combinations(range(10), 2)),
    )
    accounts = Accounts.empty(mission)
    accounts.pools[:] = np.random.default_rng(0).integers(0, 10**6, accounts.pools.shape)
    solved, run_highs = [], linear_program.run_highs
    monkeypatch.setattr(linear_program, "run_highs", lambda h: solved.append(h) or run_highs(h))
    ours = after(mission, accounts, closing_pairings(mission, accounts))
    assert solved[0].getInfo().ipm_iteration_count > 0
    greedy = after(mission, accounts, closing_pairings(mission, accounts, 0))
    monkeypatch.setattr(closing, "_SIMPLEX_COLUMNS", np.inf)
    simplex = after(mission, accounts, closing_pairings(mission, accounts))
    assert ours.delivered.sum() == pytest.approx(simplex.delivered.sum(), rel=1e-5)
    assert not greedy.pools[:, mission.ends].min(axis=2).any()
    if objective == "max-min":
        assert ours.delivered.min() == pytest.approx(simplex.delivered.min(), rel=1e-4)
        assert greedy.delivered.min() > 0.5 * simplex.delivered.min()
