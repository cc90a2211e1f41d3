"""Searching one program for its best schedule, goal by goal, until a deadline."""

import time
from dataclasses import dataclass

import numpy as np

from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.goals import hold
from satlock_core.linear import Program, relax
from satlock_core.names import Solver
from satlock_planner.formulation import Formulation
from satlock_planner.solvers import Outcome, solve_integer

_SMALL = 150
"""With up to this many options, the integer solver is quick enough alone."""


@dataclass(frozen=True)
class Effort:
    solver: Solver = "cbc"
    time_limit_s: float = 60.0
    gap: float = 1e-3
    """Stop once the value is proven to be within this share of the bound."""


@dataclass(frozen=True, eq=False)
class Found:
    chosen: Ints
    bound: float
    """On the main goal, in the program's units. Infinite if nothing was proved."""
    timed_out: bool


def search(form: Formulation, start: Ints, effort: Effort, deadline: float) -> Found:
    """Pursue the goals in order, from the schedule `start`."""
    program, count = form.program, len(form.options)
    x = np.zeros(len(program.upper))
    x[:count] = np.isin(form.options, start)
    bound, timed_out = np.inf, False
    for stage, gain in enumerate(form.goals.gains):
        # A minimum is either met or not, so it gets no gap. Later goals need time too.
        gap = 0.0 if stage < form.goals.main else effort.gap
        share = 1.0 if gain is form.goals.gains[-1] else 0.7
        until = time.monotonic() + share * (deadline - time.monotonic())
        outcome = _maximise(program, gain, x, Effort(effort.solver, gap=gap), until)
        timed_out |= outcome.timed_out
        if stage == form.goals.main:
            bound = outcome.bound
        if outcome.x is None:
            break
        x = outcome.x
        program = hold(program, gain, x)
    return Found(form.options[x[:count] > 0.5], bound, timed_out)


def _maximise(program: Program, gain: Floats, x: Floats, effort: Effort, until: float) -> Outcome:
    """Try ever dearer steps until the gap is met.

    The relaxation is nearly whole, so it gives a close bound, and branching on the few options
    that it leaves in doubt usually settles the matter. The full program is the last resort.
    """
    integers = np.flatnonzero(program.integer)
    bound = np.inf
    attempts = [program]
    if len(integers) > _SMALL and (relaxed := relax(program, gain, until - time.monotonic())):
        bound = float(gain @ relaxed.x)
        chosen = relaxed.x[integers]
        doubtful = np.abs(chosen - np.round(chosen)) > 1e-6
        if not doubtful.any():
            return Outcome(relaxed.x, bound, timed_out=False)
        free = _neighbours(program, integers[doubtful])[integers]
        attempts.insert(0, program.fixing(integers[~free], np.round(chosen[~free])))

    best = _completed(program, gain, x)
    for attempt in attempts:
        if best is not None and gain @ best >= bound * (1 - max(effort.gap, 1e-9)):
            break
        whole = attempt is program
        seconds = (until - time.monotonic()) * (1.0 if whole else 0.6)
        start = np.clip(x if best is None else best, attempt.lower, attempt.upper)
        gap = effort.gap if whole else effort.gap / 4
        outcome = solve_integer(effort.solver, attempt, gain, start, seconds, gap)
        found = None if outcome.x is None else _completed(program, gain, outcome.x)
        if found is not None and (best is None or gain @ found > gain @ best):
            best = found
        if whole:
            return Outcome(best, min(bound, outcome.bound), outcome.timed_out)
    return Outcome(best, bound, timed_out=False)


def _neighbours(program: Program, columns: Ints) -> Bools:
    """[columns] True for these, and for the options that compete with them for a place."""
    continuous = ~program.integer[program.column]
    exclusive = np.bincount(program.row, continuous, len(program.limit)) == 0
    touched = np.zeros(len(program.limit), dtype=bool)
    touched[program.row[np.isin(program.column, columns)]] = True
    near = np.zeros(len(program.upper), dtype=bool)
    near[columns] = near[program.column[(touched & exclusive)[program.row]]] = True
    return near


def _completed(program: Program, gain: Floats, x: Floats) -> Floats | None:
    """The options of `x`, with the best continuous values, to full precision."""
    integers = np.flatnonzero(program.integer)
    solved = relax(program.fixing(integers, np.round(x[integers])), gain)
    return solved.x if solved else None
