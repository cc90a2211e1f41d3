"""A dive turns the relaxation into a schedule, by settling its fractions one after another."""

import highspy
import numpy as np

from satlock_core.arrays import Floats, Ints
from satlock_core.contacts.contact import Contacts
from satlock_core.solving.linear_program import load_highs, require_ok, solve_again
from satlock_core.times import DAY_MS
from satlock_planner.contacts.formulation import RestrictedProgram
from satlock_planner.contacts.problem import ContactProblem

_WHOLE = 1e-6
_PERIOD_MS = 30 * DAY_MS


def dive(problem: ContactProblem, part: RestrictedProgram, until: float) -> Ints:
    """Take the interval with the largest fraction and solve again, until none is left.

    If that takes too long or misses an earlier goal, return the intervals that were whole by then.

    A long window takes one from each of its months at once. Each solve costs in proportion to
    the window, so their number must not grow with it too.
    """
    mission, contacts = problem.mission, problem.intervals.contacts.at(part.intervals)
    periods = max(1, mission.slots * mission.slot_ms // _PERIOD_MS)
    period = contacts.start * periods // mission.slots
    highs, x = load_highs(part.program, part.gain, integer=False), np.zeros(len(part.intervals))
    while solve_again(highs, until) == highspy.HighsModelStatus.kOptimal:
        x = np.array(highs.getSolution().col_value[: len(x)])
        fractions = x * (x < 1 - _WHOLE)
        if fractions.max(initial=0) < _WHOLE:
            break
        for column in _largest_of_each(fractions, period, contacts):
            require_ok(highs.changeColBounds(column, 1, 1), "fix a column")
    return part.intervals[x >= 1 - _WHOLE]


def _largest_of_each(fractions: Floats, period: Ints, contacts: Contacts) -> list[int]:
    """Return the column of each period's largest fraction, unless it overlaps the one before."""
    doubtful, taken, free_from = np.flatnonzero(fractions >= _WHOLE), [], 0
    for one in np.unique(period[doubtful]):
        own = doubtful[period[doubtful] == one]
        column = int(own[fractions[own].argmax()])
        if contacts.start[column] >= free_from:
            taken.append(column)
            free_from = contacts.end[column]
    return taken
