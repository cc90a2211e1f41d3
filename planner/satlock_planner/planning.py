"""From a problem to a plan with its certificate, or to the bound that no run can beat."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.mission.outlook import Outlook
from satlock_core.mission.scoring import idle, payoffs, score
from satlock_core.names import PlanWeather
from satlock_core.plan.plan import Certificate, Plan, Status
from satlock_core.solving.effort import Effort
from satlock_core.times import now_ms
from satlock_planner.search import Found, search
from satlock_planner.slots.formulation import Formulation, formulate
from satlock_planner.slots.large_search import search_large
from satlock_planner.slots.problem import Problem
from satlock_planner.slots.reduction import independent_parts, useful_options
from satlock_planner.slots.stored_relay import as_it_goes, keep_collecting, pairings_for, prices

Progress = Callable[[str, int, int], None]
_NOTHING: Ints = np.zeros(0, dtype=np.int64)
_QUIET_OPTIONS = 300  # a smaller program is solved before anyone could read its progress
_LARGE_OPTIONS = 3000
_PROVEN = 1e-7  # a smaller gap is the solvers' rounding


@dataclass(frozen=True, eq=False)
class Hindsight:
    """What could be had with the true sky known in advance. Nothing beats either bound."""

    bound_bits: float
    objective_bound: float
    demand_bits: Floats
    """[demands] In the best schedule found. This is no bound: a run may favour one demand more."""
    chosen: Ints
    yields: Floats
    """[chosen] That schedule, and what each of its options gives."""


@dataclass(frozen=True, eq=False)
class _Solution:
    chosen: Ints
    bound_bits: float
    timed_out: bool
    prices: tuple[Floats, Floats]
    """Of pools, and of demands."""


def make_plan(
    problem: Problem,
    outlook: Outlook,
    weather: PlanWeather,
    effort: Effort,
    start: Ints = _NOTHING,
    progress: Progress | None = None,
) -> Plan:
    """The best schedule found within the effort. It is never worse than the schedule `start`."""
    mission, opening = problem.mission, problem.opening
    solution = _solve(problem, effort, start, progress)
    chosen = solution.chosen
    pairings: tuple[Pairing, ...] = ()
    if mission.stored:
        chosen = keep_collecting(problem, chosen)
        pairings = as_it_goes(problem, chosen, pairings_for(problem, chosen))
    result = score(mission, problem.worth, chosen, pairings, opening, problem.pointing)
    bound = max(solution.bound_bits, result.objective)
    status: Status = "time-limit" if solution.timed_out else "within-gap"
    if not solution.timed_out and result.objective >= bound * (1 - _PROVEN) - 0.01:
        status, bound = "optimal", result.objective
    pool_prices, demand_prices = solution.prices
    return Plan(
        mission=mission,
        outlook=outlook,
        opening=opening,
        schedule=chosen,
        pairings=pairings,
        expected_bits=result.accounts.delivered - opening.delivered,
        pool_prices=pool_prices,
        demand_prices=demand_prices,
        certificate=Certificate(status, result.objective, bound, effort.solver, weather),
        issued_ms=now_ms(),
    )


def hindsight(mission: Mission, sky: Bools, opening: Accounts, effort: Effort) -> Hindsight:
    """Minimums are left out, since a run that misses one must stay under its bound too."""
    free = replace(mission, demands=tuple(replace(d, min_bits=0.0) for d in mission.demands))
    problem = Problem(free, payoffs(mission, sky), opening, idle(mission))
    best = _solve(problem, effort, _NOTHING, None)
    pairings = pairings_for(problem, best.chosen) if mission.stored else ()
    scored = score(free, problem.worth, best.chosen, pairings, opening)
    total = best
    if mission.rules.objective != "total" or (mission.weights != 1).any():
        demands = tuple(replace(demand, weight=1.0) for demand in free.demands)
        plain = replace(mission, demands=demands, rules=replace(mission.rules, objective="total"))
        total = _solve(replace(problem, mission=plain), effort, _NOTHING, None)
    demand_bits = scored.accounts.delivered - opening.delivered
    return Hindsight(total.bound_bits, best.bound_bits, demand_bits, best.chosen, scored.yields)


def _solve(problem: Problem, effort: Effort, start: Ints, progress: Progress | None) -> _Solution:
    deadline = time.monotonic() + effort.time_limit_s
    mission = problem.mission
    parts = independent_parts(problem, np.union1d(useful_options(problem), start))

    def say(step: str) -> None:
        if progress and len(parts) == 1 and len(parts[0]) > _QUIET_OPTIONS:
            progress(f"Planning: {step}", 0, 1)

    def solve_part(options: Ints) -> tuple[Formulation, Found]:
        form = formulate(problem, options)
        return form, search(form, start, effort, deadline, say)

    solved = []
    if mission.stored and len(parts[0]) > _LARGE_OPTIONS:
        form = formulate(problem, parts[0])
        found, worth = search_large(problem, form, start, effort, deadline, say)
        solved.append((form, found))
    else:
        # Both solvers work outside the interpreter's lock, so threads keep every core busy.
        with ThreadPoolExecutor(os.cpu_count()) as threads:
            for result in (threads.map if len(parts) > 1 else map)(solve_part, parts):
                solved.append(result)
                if progress and len(parts) > 1:
                    progress("Planning", len(solved), len(parts))
        worth = prices(problem, solved[0][0], solved[0][1].prices)
    bounds = (
        min(form.in_bits(found.bound), _plain_bound(problem, form.options))
        for form, found in solved
    )
    return _Solution(
        chosen=np.sort(np.concatenate([found.chosen for _, found in solved])),
        bound_bits=max(0.0, float(sum(bounds))),
        timed_out=any(found.timed_out for _, found in solved),
        prices=worth,
    )


def _plain_bound(problem: Problem, options: Ints) -> float:
    """A bound that needs no solver: every target gets its best options, and nothing conflicts."""
    mission = problem.mission
    most = mission.best_of_each(options, problem.worth.bits)
    total = np.inf
    if mission.stored:  # a delivered bit takes two
        most += problem.opening.pools.sum(axis=0)
        total = float(mission.weights.max() * most.sum() / 2)
        most = most[mission.ends].min(axis=1)
    if mission.rules.objective == "total":
        return min(total, float(mission.weights @ most))
    floors = (problem.opening.delivered + most)[problem.opening.reachable(mission)]
    return float(floors.min()) if len(floors) else 0.0
