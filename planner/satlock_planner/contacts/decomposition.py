"""A bound below the relaxation's, from satellites that each keep their contacts whole.

With prices in place of the rows of stations and goals, the satellites no longer affect each other.
"""

from dataclasses import replace

import numpy as np

from satlock_core.arrays import Ints
from satlock_planner.contacts.branching import SearchTree
from satlock_planner.contacts.column_generation import GeneratedColumns
from satlock_planner.contacts.formulation import IntervalProgram


def satellite_excess(
    whole: IntervalProgram,
    generated: GeneratedColumns,
    own: Ints,
    most: float,
    nodes: int,
    until: float,
) -> float:
    """Return how much of the priced bound a satellite provably cannot earn, up to `most`.

    The satellite has the intervals `own`. One whose loss is above `most` need not be searched.
    """
    priced = generated.priced
    part = whole.restricted(own[priced.loss[own] <= most])
    program, shared = part.program, np.arange(whole.goals.delivery_rows[0], len(whole.pools.limit))
    prices, limit = np.zeros(len(program.limit)), program.limit.copy()
    prices[shared], limit[shared] = generated.duals[shared], np.inf
    gain = part.gain - np.bincount(
        program.column, program.value * prices[program.row], len(part.gain)
    )
    gain[: len(part.intervals)] -= priced.charge[part.intervals]
    alone = replace(part, program=replace(program, limit=limit), gain=gain)
    tree = SearchTree(alone, whole.intervals, -np.inf, until)
    relaxed = tree.bound
    if not np.isfinite(relaxed):
        return 0.0
    tree.reached = max(tree.reached, relaxed - most)
    tree.search(0.0, nodes)
    return max(0.0, relaxed - tree.bound)
