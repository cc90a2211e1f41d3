"""From the relaxation to a schedule, by settling its fractions one after another."""

import highspy
import numpy as np

from satlock_core.arrays import Ints
from satlock_core.solving.linear_program import load_highs, require_ok
from satlock_planner.contacts.formulation import Restricted
from satlock_planner.contacts.warm_solve import solve_again

_WHOLE = 1e-6


def dive(part: Restricted, until: float) -> Ints:
    """Take the interval with the largest fraction and solve again, until none is left. If that
    takes too long or misses an earlier goal, the intervals that were whole by then.
    """
    highs, x = load_highs(part.program, part.gain, integer=False), np.zeros(len(part.intervals))
    while solve_again(highs, until) == highspy.HighsModelStatus.kOptimal:
        x = np.array(highs.getSolution().col_value[: len(x)])
        fractions = x * (x < 1 - _WHOLE)
        if fractions.max(initial=0) < _WHOLE:
            break
        require_ok(highs.changeColBounds(int(fractions.argmax()), 1, 1), "fix a column")
    return part.intervals[x >= 1 - _WHOLE]
