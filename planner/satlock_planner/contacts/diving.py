"""From the relaxation to a schedule, by settling its fractions one after another."""

import time

import highspy
import numpy as np

from satlock_core.arrays import Ints
from satlock_core.solving.linear_program import load_highs, require_ok, run_highs, set_options
from satlock_planner.contacts.formulation import Restricted

_WHOLE = 1e-6


def dive(part: Restricted, until: float) -> Ints:
    """Take the interval with the largest fraction and solve again, until none is left. If that
    takes too long or misses an earlier goal, the intervals that were whole by then.
    """
    highs, x = load_highs(part.program, part.gain, integer=False), np.zeros(len(part.intervals))
    while (left_s := until - time.monotonic()) > 0:
        set_options(highs, time_limit=highs.getRunTime() + left_s)
        if run_highs(highs) != highspy.HighsModelStatus.kOptimal:
            break
        x = np.array(highs.getSolution().col_value[: len(x)])
        fractions = x * (x < 1 - _WHOLE)
        if fractions.max(initial=0) < _WHOLE:
            break
        require_ok(highs.changeColBounds(int(fractions.argmax()), 1, 1), "fix a column")
    return part.intervals[x >= 1 - _WHOLE]
