"""Each objective's value, and the pairing rule that follows from it."""

from dataclasses import replace

import numpy as np
import pytest

from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.objective import OBJECTIVES, Totals
from satlock_core.pairing.rule import pairing_rule
from satlock_core.plan.plan import Plan
from support import mission_of

WEIGHTS = np.array([1.0, 2.0, 4.0])
TOTALS = Totals(
    opening_bits=np.array([10.0, 0.0, 0.0]),
    closing_bits=np.array([30.0, 50.0, 0.0]),
    served_bits=np.array([7.0, 0.0, 1.0]),
    levelled=np.array([True, True, False]),
)


@pytest.mark.parametrize(
    ("name", "value", "bound"), [("total", 120, 100), ("max-min", 30, 30), ("supply", 11, 11)]
)
def test_each_objective_values_what_it_should(name, value, bound):
    objective = OBJECTIVES[name](WEIGHTS)
    assert objective.value(TOTALS) == value
    assert objective.bound(TOTALS, deliverable_bits=25) == bound


@pytest.mark.parametrize(("name", "levelled"), [("total", False), ("max-min", True)])
def test_only_a_demand_that_can_get_key_is_levelled(name, levelled):
    mission = mission_of([(0, 1, (0,), 100)], 1, objective=name)
    assert Accounts.empty(mission).levelled(mission).tolist() == [False, levelled, False]


@pytest.mark.parametrize(("name", "demand"), [("total", 2), ("supply", 0)])
def test_pairings_follow_the_plan_or_the_stocks(name, demand):
    mission = mission_of([], 9, relay="stored", objective=name)
    first, *others = mission.demands
    mission = replace(mission, demands=(replace(first, use_bits_per_day=1e5), *others))
    plan = replace(Plan.unsolved(mission, None), pairings=(Pairing(0, 0, 2, 100),))
    accounts = Accounts.empty(mission)
    accounts.pools[0] = 1000
    assert [one.demand for one in pairing_rule(plan).due(0, accounts)] == [demand]
