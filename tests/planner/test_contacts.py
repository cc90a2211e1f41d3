"""Planning contacts: against brute force, and against a separate implementation's figures."""

import itertools
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import satlock
from planner.contact_brute_force import best_value
from satlock.flights.ground_segment import GroundSegment
from satlock_core.contacts.contact import Contacts
from satlock_core.contacts.passes import LinkSlots
from satlock_core.contacts.scoring import broken_contact_rules, contact_yields
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Demand
from satlock_core.mission.outlook import Outlook
from satlock_core.solving.effort import Effort
from satlock_planner.contacts import diving, search
from satlock_planner.planning import hindsight, make_plan, pose

CASES = Path(__file__).parents[1] / "cases"
SLOTS = 12
VARIANTS = "total", "max-min", "minimum", "capacity", "terminals", "longest", "outage", "expected"


@cache
def ground(name="europe", days=1, **effort):
    scenario = satlock.load_scenario(CASES / f"{name}.toml").changed(duration_s=days * 86_400)
    return GroundSegment.of(scenario, **effort)


def small_case(variant, seed):
    """Return two satellites with a short pass over each of three stations, and a sky."""
    rng, base = np.random.default_rng(seed), ground().mission
    links = np.array(list(itertools.product(range(2), range(3)))).repeat(5, axis=0)
    slot = (rng.integers(0, SLOTS - 4, (6, 1)) + np.arange(5)).ravel()
    counts = base.passes.counts.max(axis=0) * rng.uniform(0.2, 2, (30, 1))
    rows = LinkSlots(*links.T, slot, 0 * slot, counts, np.zeros((30, 2)))
    demands = Demand("A-B", (0, 1), 2.0), Demand("A-C", (0, 2), 1.0, 3e4 * (variant == "minimum"))
    mission = replace(
        base,
        satellites=("S", "T"),
        stations=("A", "B", "C"),
        terminals=(2 if variant == "terminals" else 1, 1, 1),
        demands=demands[:1] if variant == "capacity" else demands,
        rules=replace(
            base.rules,
            objective="max-min" if variant == "max-min" else "total",
            pool_capacity_bits=15_000 if variant == "capacity" else None,
        ),
        contact_rules=replace(
            base.contact_rules,
            setup_slots=(1, 2, 1),
            reacquire_slots=1,
            longest_slots=3 if variant == "longest" else None,
        ),
    ).with_link_slots(rows, SLOTS)
    if variant == "outage":
        outage = SimpleNamespace(name="A", start_ms=mission.time_ms(5), end_ms=mission.time_ms(7))
        mission = mission.without([outage])
    if variant == "expected":
        return mission, Outlook(rng.uniform(0.3, 1, (SLOTS, 3)), np.full(3, 0.8))
    return mission, rng.random((SLOTS, 3)) > 0.1


def planned(mission, sky, effort):
    plan = make_plan(pose(mission, sky, Accounts.empty(mission)), None, "clear", effort)
    assert broken_contact_rules(mission, plan.schedule) == []
    assert (np.diff(Contacts.of(plan.schedule).start) >= 0).all()
    return plan


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_plan_equals_brute_force(variant, monkeypatch):
    for seed in range(3):
        mission, sky = small_case(variant, seed)
        met, best = best_value(mission, sky)
        for solver, small in ("cbc", 150), ("highs", 150), ("highs", 0):
            monkeypatch.setattr(search, "_SMALL", small)  # at 0, the steps for a large mission
            plan = planned(mission, sky, Effort(solver, gap=0))
            assert plan.certificate.status == "optimal"
            assert plan.certificate.value_bits == pytest.approx(best, abs=0.1)
            assert plan.expected_bits[-1] >= met - 0.1


@pytest.mark.parametrize("effort", [Effort("highs", gap=0.1), Effort(time_limit_s=0)])
def test_the_bound_holds_when_the_search_stops_early(effort, monkeypatch):
    monkeypatch.setattr(search, "_SMALL", 0)
    for variant, seed in itertools.product(("total", "max-min", "capacity"), range(4, 8)):
        mission, sky = small_case(variant, seed)
        found = planned(mission, sky, effort).certificate
        assert found.value_bits - 0.1 <= best_value(mission, sky)[1] <= found.bound_bits + 0.1
        assert found.status == "time-limit" or found.gap <= effort.gap + 1e-9
        assert (found.status == "time-limit") == (effort.time_limit_s == 0)


@pytest.mark.parametrize(("name", "optimum"), [("europe", 790_617), ("europe-weak", 25_460)])
def test_the_first_days_optimum(name, optimum):
    found = ground(name, gap=0.001).first_plan("clear").certificate
    assert found.value_bits == pytest.approx(optimum, rel=0.005)
    assert found.status != "time-limit" and found.gap <= 0.001 + 1e-9


def test_a_week_is_close_to_the_best_found():
    found = ground("europe-weak", 7).first_plan("clear").certificate
    assert found.value_bits >= 0.995 * 208_358 and found.bound_bits >= 208_358
    assert found.status == "within-gap" and found.gap <= 0.01


def test_hindsight_repeats_and_gives_each_contacts_key():
    week = ground(days=7)
    sky, opening = week.climate.sky("markov", week.outlook, 1001), Accounts.empty(week.mission)
    best, again = week.hindsight(sky, opening), week.hindsight(sky, opening)
    assert np.array_equal(best.chosen, again.chosen) and best.bound_bits == again.bound_bits
    assert broken_contact_rules(week.mission, best.chosen) == []
    assert np.array_equal(best.yields, contact_yields(week.mission, sky, best.chosen))
    assert 0.99 * best.bound_bits <= best.demand_bits.sum() <= best.bound_bits


def test_each_interval_has_exactly_the_scorers_key():
    day = ground()
    for sky in day.outlook, day.climate.sky("markov", day.outlook, 1000):
        problem = pose(day.mission, sky, Accounts.empty(day.mission))
        assert len(problem.intervals) > 100
        assert np.array_equal(problem.intervals.bits, problem.yields(problem.intervals.contacts))


def test_a_satellite_collects_key_that_this_plan_cannot_pair():
    mission, sky = small_case("total", 0)
    sky[:], sky[:, 0] = True, False
    plan = planned(mission, sky, Effort())
    assert plan.certificate.value_bits == 0 and set(Contacts.of(plan.schedule).satellite) == {0, 1}


def test_with_no_clear_sky_the_opening_pools_are_still_paired():
    mission, sky = small_case("total", 0)
    opening = Accounts.empty(mission)
    opening.pools[0] = 500, 300, 400
    best = hindsight(mission, sky & False, opening, Effort())
    assert best.chosen.shape == (0, 4)
    assert (best.bound_bits, best.objective_bound) == pytest.approx((500, 800))


def test_a_new_plan_starts_from_the_pools_and_pairs_early():
    day = ground()
    accounts = Accounts.empty(day.mission)
    accounts.pools[:] = 1e6
    plan = day.replan(4320, accounts, np.array([-1]), np.ones(10, dtype=bool))
    assert len(plan.schedule) and broken_contact_rules(plan.mission, plan.schedule) == []
    assert plan.expected_bits.sum() > 5e6 and plan.pairings[0].slot < plan.mission.slots


def test_the_default_gap_is_the_units_own():
    assert (ground().effort.gap, ground(gap=0.001).effort.gap) == (0.01, 0.001)
    assert GroundSegment.of("paper-low").effort.gap == 0.001


def test_a_dive_in_many_periods_at_once_keeps_the_rules_in_fewer_solves(monkeypatch):
    week, solves, solve_again = ground(days=7), [], diving.solve_again
    sky = week.climate.sky("clear", week.outlook, 0)

    def dived():
        solves.append(0)
        return hindsight(week.mission, sky, Accounts.empty(week.mission), Effort(gap=0.05))

    def counted(highs, until):
        solves[-1] += 1
        return solve_again(highs, until)

    monkeypatch.setattr(diving, "solve_again", counted)
    one_by_one = dived()
    monkeypatch.setattr(diving, "_PERIOD_MS", 600_000)  # so short that contacts span two
    together = dived()
    assert broken_contact_rules(week.mission, together.chosen) == []
    assert together.score.objective >= 0.95 * one_by_one.objective_bound
    assert solves[1] < solves[0]
