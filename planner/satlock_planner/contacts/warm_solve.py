"""Solving a relaxation again after a small change."""

import time

import highspy

from satlock_core.errors import SatlockError
from satlock_core.solving.linear_program import require_ok, run_highs, set_options


def solve_again(highs: highspy.Highs, until: float) -> highspy.HighsModelStatus:
    """From the last basis, or afresh if the simplex method loses its precision from there."""
    left_s = until - time.monotonic()
    if left_s <= 0:
        return highspy.HighsModelStatus.kTimeLimit
    set_options(highs, time_limit=highs.getRunTime() + left_s)
    try:
        return run_highs(highs)
    except SatlockError:
        require_ok(highs.clearSolver(), "forget its basis")
        return run_highs(highs)
