"""The most profitable intervals that do not overlap, by dynamic programming."""

import numpy as np

from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.compiling import compiled


@compiled
def best_path(start: Ints, end: Ints, by_end: Ints, profit: Floats) -> tuple[Bools, Floats]:
    """Which intervals are on the best path, and for each how much less the best path through it
    earns. `start` and `end` number the nodes of one line, and `by_end` sorts by the latter.
    """
    count = len(profit)
    nodes = end[by_end[count - 1]] + 1 if count else 1
    before, after = np.zeros(nodes), np.zeros(nodes)
    node = 0
    for i in by_end:
        while node < end[i]:
            node += 1
            before[node] = before[node - 1]
        before[node] = max(before[node], before[start[i]] + profit[i])

    taken, loss = np.zeros(count, np.bool_), np.zeros(count)
    best, free_until = before[node], node
    for place in range(count - 1, -1, -1):
        i = by_end[place]
        while node > end[i]:
            node -= 1
            after[node] = max(after[node], after[node + 1])
        after[start[i]] = max(after[start[i]], after[node] + profit[i])
        reached = before[start[i]] + profit[i]
        loss[i] = max(0.0, best - reached - after[node])
        if node <= free_until and profit[i] > 0 and reached == before[free_until]:
            taken[i], free_until = True, start[i]
    return taken, loss
