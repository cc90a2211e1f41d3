"""Planning stored relay, where pools tie the whole window together."""

import time

import numpy as np

from satlock_core.arrays import Ints
from satlock_core.mission.accounts import Pairing
from satlock_core.mission.settlement import Gains
from satlock_core.pairing.early import paired_early
from satlock_core.solving.effort import Effort
from satlock_planner.search import search
from satlock_planner.slots.large_search import search_large
from satlock_planner.slots.problem import Problem
from satlock_planner.slots.reduction import useful_options
from satlock_planner.slots.stored_schedule import formulate, keep_collecting
from satlock_planner.slots.stored_schedule import pairings_for as pairings_for
from satlock_planner.solution import Progress, Solution, narrator

_LARGE_OPTIONS = 3000


def solve(problem: Problem, effort: Effort, start: Ints, progress: Progress | None) -> Solution:
    deadline = time.monotonic() + effort.time_limit_s
    options = np.union1d(useful_options(problem), start)
    form, say = formulate(problem, options), narrator(progress, options)
    # The decomposition for large problems knows only totals, and not when key is needed.
    if len(options) > _LARGE_OPTIONS and not problem.mission.objective.values_timing:
        found, prices = search_large(problem, form, start, effort, deadline, say)
    else:
        found = search(form, start, effort, deadline, say)
        prices = form.prices(problem.mission, found.prices)
    return Solution(
        np.sort(found.chosen), problem.proven_bound(form, found), found.timed_out, prices
    )


def completed(problem: Problem, chosen: Ints) -> tuple[Ints, tuple[Pairing, ...]]:
    chosen = keep_collecting(problem, chosen)
    table, bits = problem.mission.options, problem.score(chosen, ()).yields
    gains = Gains(table.slot[chosen] + 1, table.satellites[chosen, 0], table.target[chosen], bits)
    pairings = pairings_for(problem, chosen)
    return chosen, paired_early(problem.mission, problem.opening, gains, pairings)
