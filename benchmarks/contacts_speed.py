"""How quickly contacts are planned, and how well. `make bench` runs this."""

import time
from pathlib import Path

import numpy as np

from common import Targets
from satlock.flights.ground_segment import GroundSegment
from satlock_core.contacts.mission import as_contacts
from satlock_core.mission.accounts import Accounts
from satlock_core.names import Solver
from satlock_core.solving.effort import Effort
from satlock_planner.contacts.formulation import IntervalProgram, formulate
from satlock_planner.contacts.problem import ContactProblem
from satlock_planner.integer_solvers import solve_integer

CASES = Path(__file__).parents[1] / "tests/cases"
BEST_FOUND_BITS = {"europe": 6_274_956, "europe-weak": 208_358}  # by a separate implementation
BASELINE_LIMIT_S = 120


def _ground(name: str, gap: float | None = None, solver: Solver = Effort.solver) -> GroundSegment:
    return GroundSegment.of(CASES / f"{name}.toml", gap=gap, solver=solver)


def contact_planner(targets: Targets) -> None:
    """a clear `europe` week to a proven 1.5%, against HiGHS with every interval as a column"""
    _ground("europe", 0.5).first_plan("clear")  # compiles the kernel, if it is not cached
    ground = _ground("europe", 0.015, "highs")  # so that all the work is in this process
    began = time.process_time()
    ours = ground.first_plan("clear").certificate
    ours_s = time.process_time() - began

    began, mission = time.process_time(), as_contacts(ground.mission)
    sky = ground.climate.sky("clear", ground.outlook, 0)
    problem = ContactProblem(mission, sky, Accounts.empty(mission))
    intervals = problem.intervals
    form = formulate(problem, intervals.contacts, intervals.bits, problem.counted_from)
    whole = IntervalProgram.of(problem, form)
    every = whole.restricted(np.arange(len(intervals)))
    gap = 0.015 / (1 - 0.015)  # HiGHS divides by the value, and not by the bound
    plain = solve_integer("highs", every.program, every.gain, 0 * every.gain, BASELINE_LIMIT_S, gap)
    plain_s = time.process_time() - began
    ending = "stopped at its limit, so the ratio is at least this" if plain.timed_out else "proven"
    print(f"  ours {ours_s:.2f} s; HiGHS on {len(intervals):,} columns {plain_s:.1f} s, {ending}")
    targets.at_most("gap", ours.gap, 0.015)
    targets.at_least("times sooner", plain_s / ours_s, 5)


def contact_weeks(targets: Targets) -> None:
    """whole clear weeks with the default effort, against the best found elsewhere"""
    for name, best_bits in BEST_FOUND_BITS.items():
        found = _ground(name).first_plan("clear").certificate
        print(f"  {name}: {found.value_bits:,.0f} bits, bound {found.bound_bits:,.0f}")
        targets.at_least("share of the best found", found.value_bits / best_bits, 0.995)


def contact_bounds(targets: Targets) -> None:
    """a run's bound on `europe`, under ten cloudy skies"""
    ground, seconds, gaps = _ground("europe"), [], []
    for seed in range(10):
        sky, began = ground.climate.sky("markov", ground.outlook, seed), time.perf_counter()
        best = ground.hindsight(sky, Accounts.empty(ground.mission))
        seconds.append(time.perf_counter() - began)
        gaps.append(1 - best.demand_bits.sum() / best.bound_bits)
    print(f"  median {np.median(seconds):.2f} s, slowest {max(seconds):.2f} s")
    targets.at_most("widest gap", max(gaps), 0.01)


def contact_constellation(targets: Targets) -> None:
    """`europe-24` under the expected sky, to a proven 2.5%"""
    ground, began = _ground("europe-24", 0.025), time.perf_counter()
    found = ground.first_plan().certificate
    targets.at_most("seconds", time.perf_counter() - began, 60)
    targets.at_most("gap", found.gap, 0.025)


if __name__ == "__main__":
    Targets().run(contact_planner, contact_weeks, contact_bounds, contact_constellation)
