"""Searching one program for its best schedule, goal by goal, until a deadline."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.solving.effort import Effort
from satlock_core.solving.goals import hold
from satlock_core.solving.linear_program import Program, Relaxation, relax
from satlock_planner.integer_solvers import IntegerResult, solve_integer, with_integers_settled
from satlock_planner.program import Formulation

ReportStep = Callable[[str], None]
_SMALL = 150
"""Up to this many options go to the integer solver whole, with no shortcut."""


@dataclass(frozen=True, eq=False)
class SearchResult:
    chosen: Ints
    bound: float
    """The bound on the main goal, in the program's units, or infinity if nothing was proved."""
    timed_out: bool
    prices: Floats | None
    """[rows] The duals of the main goal's relaxation, if there was time to solve it."""


def search(
    form: Formulation, start: Ints, effort: Effort, deadline: float, say: ReportStep
) -> SearchResult:
    """Pursue the goals in order, from the schedule `start`."""
    program, count = form.program, len(form.options)
    x = np.zeros(len(program.upper))
    x[:count] = np.isin(form.options, start)
    x[count:] = with_integers_settled(
        program.fixing(np.arange(count), x[:count]), form.goals.gains
    ).lower[count:]
    bound, timed_out, prices = np.inf, False, None
    for stage, gain in enumerate(form.goals.gains):
        # A minimum is either met or not, so it gets no gap. Later goals need time too.
        gap = 0.0 if stage < form.goals.main else effort.gap
        share = 1.0 if gain is form.goals.gains[-1] else 0.7
        until = time.monotonic() + share * (deadline - time.monotonic())
        say("relaxing")
        relaxed = relax(program, gain, until - time.monotonic())
        outcome = _maximise(program, gain, x, relaxed, Effort(effort.solver, gap=gap), until, say)
        timed_out |= outcome.timed_out
        if stage == form.goals.main:
            bound, prices = outcome.bound, relaxed.prices if relaxed else None
        if outcome.x is None:
            timed_out = True  # the later goals were not pursued
            break
        x = outcome.x
        program = hold(program, gain, x)
    return SearchResult(form.options[x[:count] > 0.5], bound, timed_out, prices)


def _maximise(
    program: Program,
    gain: Floats,
    x: Floats,
    relaxed: Relaxation | None,
    effort: Effort,
    until: float,
    say: ReportStep,
) -> IntegerResult:
    """Try ever dearer steps until the gap is met.

    The relaxation is nearly whole, so it gives a close bound, and branching on the few options
    that it leaves in doubt usually settles the matter. The full program is the last resort.
    """
    integers = np.flatnonzero(program.integer)
    bound = relaxed.bound if relaxed else np.inf
    best = _completed(program, gain, x)

    def consider(candidate: Floats | None) -> None:
        nonlocal best
        found = None if candidate is None else _completed(program, gain, candidate)
        if found is not None and (best is None or gain @ found > gain @ best):
            best = found

    attempts = [program]
    if relaxed and len(integers) > _SMALL:
        chosen = relaxed.x[integers]
        doubtful = np.abs(chosen - np.round(chosen)) > 1e-6
        consider(np.floor(relaxed.x + 1e-6))  # leaving out the doubtful breaks no rule
        free = _neighbours(program, integers[doubtful])[integers]
        attempts.insert(0, program.fixing(integers[~free], np.round(chosen[~free])))
    for attempt in attempts:
        reached = -np.inf if best is None else float(gain @ best)
        if reached >= bound * (1 - max(effort.gap, 1e-9)):
            break
        say(f"branching, from a gap of {1 - max(0, reached) / max(bound, 1e-9):.2%}")
        whole = attempt is program
        seconds = (until - time.monotonic()) * (1.0 if whole else 0.6)
        start = np.clip(x if best is None else best, attempt.lower, attempt.upper)
        outcome = solve_integer(
            effort.solver, attempt, gain, start, seconds, effort.gap / (1 if whole else 4)
        )
        consider(outcome.x)
        if whole:
            return IntegerResult(best, min(bound, outcome.bound), outcome.timed_out)
    return IntegerResult(best, bound, timed_out=False)


def _neighbours(program: Program, columns: Ints) -> Bools:
    """Return a mask [columns] of these columns, and of those that compete with them for a place."""
    continuous = ~program.integer[program.column]
    exclusive = np.bincount(program.row, continuous, len(program.limit)) == 0
    touched = np.zeros(len(program.limit), dtype=bool)
    touched[program.row[np.isin(program.column, columns)]] = True
    near = np.zeros(len(program.upper), dtype=bool)
    near[columns] = near[program.column[(touched & exclusive)[program.row]]] = True
    return near


def _completed(program: Program, gain: Floats, x: Floats) -> Floats | None:
    """Return the options of `x` with the best continuous values, to full precision."""
    integers = np.flatnonzero(program.integer)
    solved = relax(program.fixing(integers, np.round(x[integers])), gain)
    return solved.x if solved else None
