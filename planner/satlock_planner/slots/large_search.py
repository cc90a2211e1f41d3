"""Stored relay over a whole constellation, where branching on the full program is hopeless.

A relaxation gives a first bound and schedule. A Lagrangian decomposition improves both for as long
as it can. Then a few satellites at a time are solved again with all the others held fixed, until
the gap is met or the time is up. Under max-min, the total is then raised in the same way.
"""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from satlock_core.arrays import Floats, Ints
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.objective import Totals
from satlock_core.mission.scoring import Payoffs
from satlock_core.solving.effort import Effort
from satlock_core.solving.linear_program import Relaxation, relax
from satlock_planner.pools import PoolFormulation
from satlock_planner.search import ReportStep, SearchResult, search
from satlock_planner.slots.problem import Problem
from satlock_planner.slots.stored_schedule import formulate, pairings_for

_SIMPLEX_S = 15.0  # it is done by then, or it takes far longer than the interior-point method
_FLOOR_ROUNDING = 5e-8  # each solve gives up a little of a goal that it holds
_GROUP_OPTIONS = 200  # about how many a group of satellites gets to choose among
_GROUP_EFFORT = Effort("highs", 0.5, 0.005)  # starting CBC would take as long as the solve


@dataclass(frozen=True, eq=False)
class _Schedule:
    chosen: Ints
    given: Floats
    """[satellites, demands] The bits that each satellite pairs for each demand."""


def search_large(
    problem: Problem,
    form: PoolFormulation,
    start: Ints,
    effort: Effort,
    deadline: float,
    say: ReportStep,
) -> tuple[SearchResult, tuple[Floats, Floats]]:
    """Return the schedule with its bound, and the prices of pools and demands."""
    began = time.monotonic()
    best = _paired(problem, start)
    deadline -= 2 * (time.monotonic() - began)  # the plan is paired once more at the end
    say("relaxing")
    relaxed_form, relaxed = _relaxation(problem, form, deadline)
    bound_bits = np.inf
    if relaxed:
        bound_bits = form.in_bits(relaxed.bound)
        best = _better(problem, best, _paired(problem, _rounded(problem, form.options, relaxed.x)))

    def proven() -> bool:
        met, value = _merit(problem, best)
        return met > -1 and value >= bound_bits * (1 - effort.gap)

    def goes_on(step: str) -> bool:
        if proven() or time.monotonic() + _GROUP_EFFORT.time_limit_s > deadline:
            return False
        say(f"{step}, at a gap of {1 - _merit(problem, best)[1] / max(bound_bits, 1):.1%}")
        return True

    if goes_on("pricing terminals"):
        # numba is slow to import
        from satlock_planner.slots.decomposition import decompose
        from satlock_planner.slots.lagrangian import lagrangian_rounds

        decomposition = decompose(problem, form.options)
        for number, (chosen, lagrangian_bound) in enumerate(
            lagrangian_rounds(decomposition, deadline) if decomposition else ()
        ):
            before = best, bound_bits
            best = _better(problem, best, _paired(problem, chosen))
            bound_bits = min(bound_bits, lagrangian_bound)
            stalled = number > 0 and (best, bound_bits) == before  # the first only finds prices
            if stalled or not goes_on("pricing terminals"):
                break
    rng = np.random.default_rng(0)
    # Groups that share an objective's floor or minimums would undo each other's work.
    workers = 1 if problem.mission.is_coupled else min(4, os.cpu_count() or 1)
    with ThreadPoolExecutor(workers) as threads:
        improved = partial(
            _improved, problem, form.options, rng=rng, threads=threads, workers=workers
        )
        while goes_on("improving"):
            best = _better(problem, improved(best), best)
        finished = proven()
        if finished and effort.raises_total and form.goals.main < len(form.goals.gains) - 1:
            say("raising the total")
            best, finished = _raise_total(problem, relaxed_form, best, improved, effort, deadline)
    found = SearchResult(
        best.chosen, bound_bits / form.in_bits(1), timed_out=not finished, prices=None
    )
    return found, relaxed_form.prices(problem.mission, relaxed.prices if relaxed else None)


def _raise_total(
    problem: Problem,
    form: PoolFormulation,
    best: _Schedule,
    improved: Callable[[_Schedule], _Schedule],
    effort: Effort,
    deadline: float,
) -> tuple[_Schedule, bool]:
    """Return the schedule with most weighted key at `best`'s floor, and if it meets the gap."""
    goals, weights = form.goals, problem.mission.weights / problem.mission.weights.max()
    floor_bits = _merit(problem, best)[1] * (1 - _FLOOR_ROUNDING)

    def merit(schedule: _Schedule) -> tuple[bool, float]:
        met, value = _merit(problem, schedule)
        return met > -1 and value >= floor_bits, float(weights @ schedule.given.sum(axis=0))

    program = form.program.holding(goals.gains[goals.main], floor_bits / form.unit_bits)
    enough_bits = np.inf
    if relaxed := relax(program, goals.gains[-1], (deadline - time.monotonic()) / 2):
        enough_bits = relaxed.bound * form.unit_bits * (1 - max(effort.gap, _FLOOR_ROUNDING))
        best = max(best, _paired(problem, _rounded(problem, form.options, relaxed.x)), key=merit)
    while merit(best)[1] < enough_bits:
        if time.monotonic() + _GROUP_EFFORT.time_limit_s > deadline:
            return best, False
        best = max(improved(best), best, key=merit)
    return best, True


def _relaxation(
    problem: Problem, form: PoolFormulation, deadline: float
) -> tuple[PoolFormulation, Relaxation | None]:
    """Return the program's own relaxation if it is quick, and else that with free handovers."""
    seconds = min(_SIMPLEX_S, (deadline - time.monotonic()) / 3)
    if relaxed := relax(form.program, form.goals.gains[form.goals.main], seconds):
        return form, relaxed
    free = Payoffs(problem.worth.bits, np.zeros_like(problem.worth.charges))
    form = formulate(replace(problem, worth=free), form.options)
    seconds = 0.7 * (deadline - time.monotonic())
    return form, relax(form.program, form.goals.gains[form.goals.main], seconds, interior=True)


def _merit(problem: Problem, schedule: _Schedule) -> tuple[float, float]:
    """Return the minimums' shortfall, negated, and the objective, so that higher is better."""
    mission, delivered = problem.mission, problem.opening.delivered + schedule.given.sum(axis=0)
    shortfall = float(np.maximum(0, mission.min_bits - delivered).sum())
    served = np.zeros_like(delivered)  # no objective that values timing is searched here
    totals = Totals(problem.opening.delivered, delivered, served, problem.opening.levelled(mission))
    return -shortfall, mission.objective.value(totals)


def _better(problem: Problem, one: _Schedule, other: _Schedule) -> _Schedule:
    return max(one, other, key=lambda schedule: _merit(problem, schedule))


def _paired(problem: Problem, chosen: Ints) -> _Schedule:
    given = np.zeros((len(problem.mission.satellites), len(problem.mission.demands)))
    for _, satellite, demand, bits in pairings_for(problem, chosen):
        given[satellite, demand] += bits
    return _Schedule(chosen, given)


def _rounded(problem: Problem, options: Ints, x: Floats) -> Ints:
    """Take the options that the relaxation wants most, while they fit."""
    mission, table = problem.mission, problem.mission.options
    wanted = x[: len(options)]
    order = options[np.argsort(-wanted, kind="stable")][: np.count_nonzero(wanted > 0.01)]
    room, busy, chosen = np.tile(mission.terminals, (mission.slots, 1)), set(), []
    for option in order.tolist():
        slot, satellite, station = (
            table.slot[option],
            table.satellites[option, 0],
            table.target[option],
        )
        if room[slot, station] and (slot, satellite) not in busy:
            room[slot, station] -= 1
            busy.add((slot, satellite))
            chosen.append(option)
    return np.sort(np.array(chosen, dtype=np.int64))


def _improved(
    problem: Problem,
    options: Ints,
    best: _Schedule,
    rng: np.random.Generator,
    threads: ThreadPoolExecutor,
    workers: int,
) -> _Schedule:
    """Solve one random group of satellites per worker. Each has its own terminals' time, and a
    share of what is unused, so that their answers never clash.
    """
    mission, table = problem.mission, problem.mission.options
    satellite, shape = table.satellites[:, 0], (mission.slots, len(mission.stations))

    def used(chosen: Ints) -> Ints:
        cells = table.slot[chosen] * shape[1] + table.target[chosen]
        return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)

    # A share p of the satellites holds about p of the terminals' time, so gets p² of the options.
    size = max(
        1, round(len(mission.satellites) * min(1 / workers, np.sqrt(_GROUP_OPTIONS / len(options))))
    )
    unused = np.array(mission.terminals) - used(best.chosen)
    heir = rng.integers(workers, size=shape)
    groups = rng.permutation(len(mission.satellites))[: workers * size]

    def solve(worker: int) -> tuple[Ints, _Schedule]:
        group = groups[worker::workers]
        own = best.chosen[np.isin(satellite[best.chosen], group)]
        room = used(own) + unused * (heir == worker)
        open_to_it = np.isin(satellite[options], group) & (
            room[table.slot[options], table.target[options]] > 0
        )
        pools = np.zeros_like(problem.opening.pools)
        pools[group] = problem.opening.pools[group]
        others = problem.opening.delivered + best.given.sum(axis=0) - best.given[group].sum(axis=0)
        part = replace(problem, opening=Accounts(pools, others))
        form = formulate(part, options[open_to_it], room)
        until = time.monotonic() + _GROUP_EFFORT.time_limit_s
        found = search(form, own, _GROUP_EFFORT, until, lambda _: None)
        return group, _paired(part, found.chosen)

    chosen, given = best.chosen, best.given.copy()
    for group, solved in threads.map(solve, range(workers)):
        chosen = np.union1d(chosen[~np.isin(satellite[chosen], group)], solved.chosen)
        given[group] = solved.given[group]
    return _Schedule(chosen, given)
