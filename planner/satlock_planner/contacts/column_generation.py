"""The relaxation over all intervals, solved over the few that its prices call for."""

import time
from dataclasses import dataclass

import numpy as np

from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.solving.linear_program import relax
from satlock_planner.contacts.formulation import IntervalProgram, PricedIntervals
from satlock_planner.contacts.intervals import Intervals


@dataclass(frozen=True, eq=False)
class GeneratedColumns:
    intervals: Ints
    priced: PricedIntervals
    """The intervals' worth at the prices that gave the lowest bound."""
    duals: Floats
    """The prices of the rows of the pools and goals that gave the lowest bound."""


def generate(
    whole: IntervalProgram, start: Ints, gap: float, until: float
) -> GeneratedColumns | None:
    """Add intervals until the bound is within `gap` of the relaxation.

    Return None if there was no time to solve even one program.
    """
    flat = whole.best_path(whole.intervals.bits)
    intervals = np.union1d(start, _entering(whole.intervals, *flat))
    best = None
    while True:
        part = whole.restricted(intervals)
        relaxed = relax(part.program, part.gain, until - time.monotonic())
        if relaxed is None:
            break
        duals = relaxed.prices[: len(whole.pools.limit)]
        priced = whole.priced(duals, part.stations.node_prices(relaxed.prices))
        if best is None or priced.bound < best[0].bound:
            best = priced, duals
        intervals = np.union1d(intervals, _entering(whole.intervals, priced.path, priced.loss))
        reached = part.gain @ relaxed.x
        if reached >= best[0].bound * (1 - gap) or len(intervals) == len(part.intervals):
            break
    return GeneratedColumns(intervals, *best) if best else None


def least_loss(intervals: Intervals, loss: Floats, each: int, among: Ints) -> Ints:
    """Return the `each` intervals of least loss in every pass."""
    of_pass = intervals.of_pass[among]
    rank = np.arange(len(among)) - np.searchsorted(of_pass, of_pass)
    return among[np.lexsort((loss[among], of_pass))[rank < each]]


def _entering(intervals: Intervals, path: Bools, loss: Floats) -> Ints:
    """Return the intervals of each satellite's best path, and the best one of every pass."""
    heads = intervals.pass_heads
    least = np.minimum.reduceat(loss, heads).repeat(np.diff(heads, append=len(intervals)))
    best = np.flatnonzero(loss == least)
    best = best[np.diff(intervals.of_pass[best], prepend=-1) > 0]
    return np.union1d(best, np.flatnonzero(path))
