"""Planning live relay, where an option's yield goes straight to its demand."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from satlock_core.arrays import Floats, Ints
from satlock_core.mission.accounts import Pairing
from satlock_core.mission.mission import Mission
from satlock_core.solving.effort import Effort
from satlock_core.solving.goals import Deliveries
from satlock_planner.program import Formulation, with_goals
from satlock_planner.search import SearchResult, search
from satlock_planner.slots.formulation import draft_schedule
from satlock_planner.slots.problem import Problem
from satlock_planner.slots.reduction import independent_parts, useful_options
from satlock_planner.solution import Progress, Solution, narrator


def solve(problem: Problem, effort: Effort, start: Ints, progress: Progress | None) -> Solution:
    deadline, mission = time.monotonic() + effort.time_limit_s, problem.mission
    parts = independent_parts(problem, np.union1d(useful_options(problem), start))
    say = narrator(progress if len(parts) == 1 else None, parts[0])

    def solve_part(options: Ints) -> tuple[Formulation, SearchResult]:
        draft = draft_schedule(problem, options)
        gained = draft.gained
        given = Deliveries(gained.columns, gained.target, gained.bits, gained.end_slot)
        form = with_goals(draft, mission, problem.opening, given)
        return form, search(form, start, effort, deadline, say)

    solved = []
    # Both solvers work outside the interpreter's lock, so threads keep every core busy.
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        for result in (threads.map if len(parts) > 1 else map)(solve_part, parts):
            solved.append(result)
            if progress and len(parts) > 1:
                progress("Planning", len(solved), len(parts))
    return Solution(
        chosen=np.sort(np.concatenate([found.chosen for _, found in solved])),
        bound_bits=sum(problem.proven_bound(*part) for part in solved),
        timed_out=any(found.timed_out for _, found in solved),
        prices=(np.zeros_like(problem.opening.pools), _demand_prices(mission, *solved[0])),
    )


def pairings_for(problem: Problem, chosen: Ints) -> tuple[Pairing, ...]:
    return ()


def completed(problem: Problem, chosen: Ints) -> tuple[Ints, tuple[Pairing, ...]]:
    return chosen, ()


def _demand_prices(mission: Mission, form: Formulation, found: SearchResult) -> Floats:
    """Return the demands' duals, or their weights under a plain total or with no time for duals."""
    if found.prices is None or len(form.goals.gains) == 1:
        return np.asarray(mission.weights / mission.weights.max())
    return found.prices[form.goals.delivery_rows]
