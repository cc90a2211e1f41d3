"""No status claims more than the value, the bound and the asked gap support."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from planner.test_contacts import small_case
from satlock_core.mission.accounts import Accounts
from satlock_core.solving.effort import Effort
from satlock_planner.bounds import certificate
from satlock_planner.contacts import search
from satlock_planner.planning import make_plan, pose
from satlock_planner.slots import stored_relay
from satlock_planner.solution import Solution
from support import mission_of, plan_of, random_mission

GAPS = st.sampled_from([0, 0.01, 0.2])


def assert_supported(found, gap):
    assert found.value_bits <= found.bound_bits
    allowed = {"optimal": 0, "within-gap": gap + 1e-6, "time-limit": 1}
    assert found.gap <= allowed[found.status]


@given(st.floats(0, 1), GAPS, st.booleans())
def test_a_status_follows_the_value_and_not_the_search(share, gap, timed_out):
    solution = Solution(np.zeros(0), 1e6, timed_out, ())
    found = certificate(share * 1e6, solution, Effort(gap=gap), "clear")
    assert_supported(found, gap)
    assert found.bound_bits == pytest.approx(1e6)


@pytest.mark.parametrize("unit", ["slot", "contact"])
@settings(max_examples=16)
@given(st.integers(0, 10**6), st.sampled_from(["total", "max-min"]), GAPS, st.booleans())
def test_a_finished_search_meets_its_gap_from_any_opening(unit, seed, objective, gap, minimum):
    if unit == "slot":
        (mission, sky), capacity = random_mission(seed, "stored", slots=6), 300_000
    else:
        (mission, sky), capacity = small_case("total", seed), 15_000
    first, *others = mission.demands
    mission = replace(
        mission,
        demands=(replace(first, min_bits=minimum * capacity), *others),
        rules=replace(mission.rules, objective=objective, pool_capacity_bits=capacity),
    )
    opening, rng = Accounts.empty(mission), np.random.default_rng(seed)
    opening.pools[:] = capacity * rng.choice([0, 0, 0.5, 1.5, 3], opening.pools.shape)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_SMALL", seed % 2 * 1000)
        plan = make_plan(pose(mission, sky, opening), None, "clear", Effort("highs", gap=gap))
    assert_supported(plan.certificate, gap)
    assert plan.certificate.status != "time-limit"


@pytest.mark.parametrize("solver", ["cbc", "highs"])
@pytest.mark.parametrize(("opening_bits", "best"), [(600, 600), (400, 600), (350, 600), (900, 900)])
def test_a_pool_above_its_capacity_fills_only_once_it_is_below(solver, opening_bits, best):
    # B gets 300 three times. A's one downlink comes after the first 300 are paired.
    rows = [(slot, target, (0,), 300) for slot, target in ((0, 1), (2, 0), (4, 1), (6, 1))]
    mission = mission_of(rows, 7, relay="stored", pool_capacity_bits=300)
    opening = Accounts.empty(mission)
    opening.pools[0, 0] = opening_bits
    found = plan_of(mission, np.ones((7, 3), bool), opening=opening, solver=solver).certificate
    assert (found.status, found.value_bits) == ("optimal", pytest.approx(best, abs=0.01))


def test_a_large_max_min_plan_raises_the_total_at_its_floor(monkeypatch):
    # C's one downlink sets the floor. The rest adds only to the total, and needs A and B alike.
    rows = [(0, 2, (0,), 200)]
    rows += [(slot, g, (0,), 1000 - 100 * g) for slot in range(2, 22, 2) for g in (0, 1)]
    mission = mission_of(rows, 22, relay="stored", objective="max-min")
    clear = np.ones((22, 3), dtype=bool)
    exact = plan_of(mission, clear)
    monkeypatch.setattr(stored_relay, "_LARGE_OPTIONS", 0)
    effort = Effort(time_limit_s=20, gap=0.06)
    large = make_plan(pose(mission, clear, exact.opening), None, "clear", effort)
    assert (large.certificate.status, large.certificate.value_bits) == (
        "optimal",
        pytest.approx(100),
    )
    assert large.expected_bits.sum() >= 0.94 * exact.expected_bits.sum()
