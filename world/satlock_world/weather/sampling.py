"""Telling a record's own step, which may change along it, from the holes in it."""

from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Bools, Floats

HOUR_S = 3600.0
_ALIKE = 1.5  # the ratio within which gaps are one step, and short of which no sample is missing
_SHORT_S = 3 * HOUR_S
LONGEST_STEP_S = 12 * HOUR_S  # at which a record still follows the sky


class Steps(NamedTuple):
    """The record's step around each gap between two samples."""

    before_s: Floats
    after_s: Floats
    own: Bools
    """Whether the gap is only the record's step there, so that no sample is missing from it."""


def steps_of(time_s: Floats) -> Steps:
    """Return the steps of two or more rising times.

    Three alike gaps in a row, or two at an end, show a step. Any other gap lies between the steps
    shown before and after it. Where none is shown, the step is the median gap.
    """
    gaps_s = np.diff(time_s)
    if len(gaps_s) > 1 and not np.ptp(gaps_s):
        return Steps(gaps_s, gaps_s, np.ones(len(gaps_s), bool))
    usual_s = float(np.median(gaps_s))
    threes = np.lib.stride_tricks.sliding_window_view(np.pad(gaps_s, 1, "edge"), 3)
    alike = np.pad(threes.max(axis=1) < _ALIKE * threes.min(axis=1), 1)
    shown = alike[:-2] | alike[1:-1] | alike[2:]
    # Whole days that a finer record lacks are holes, however alike.
    shown &= (gaps_s <= LONGEST_STEP_S) | (gaps_s < _ALIKE * usual_s)
    before_s, after_s = np.full((2, len(gaps_s)), usual_s)
    if len(at := np.flatnonzero(shown)):
        # Special reports and missed ones come in runs too, so all short gaps are the one step.
        steps_s = gaps_s.copy()
        if (short := gaps_s < _SHORT_S).any():
            steps_s[short] = np.median(gaps_s[short])
        each = np.arange(len(gaps_s))
        before_s = steps_s[at[np.maximum(np.searchsorted(at, each, "right") - 1, 0)]]
        after_s = steps_s[at[np.minimum(np.searchsorted(at, each), len(at) - 1)]]
    own = (gaps_s < _ALIKE * np.maximum(before_s, after_s)) & (len(gaps_s) > 1)
    return Steps(before_s, after_s, own)
