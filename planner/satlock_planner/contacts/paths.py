"""Satellites and stations as paths through time, so that no two contacts share one."""

from dataclasses import dataclass

import numpy as np

from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.compiling import compiled
from satlock_core.contacts.contact import Contacts
from satlock_core.solving.linear_program import Builder


@dataclass(frozen=True, eq=False)
class DeviceTimes:
    """The times of all satellites, or of all stations, as the numbered nodes of one line."""

    start: Ints
    end: Ints
    """[intervals] The nodes at which each interval starts and ends."""
    room: Floats
    """[nodes] How many contacts the device can hold at once."""

    @staticmethod
    def of(device: Ints, contacts: Contacts, room: Ints) -> "DeviceTimes":
        span = int(contacts.end.max(initial=0)) + 1
        edges = np.append(device * span + contacts.start, device * span + contacts.end)
        times, node = np.unique(edges, return_inverse=True)
        return DeviceTimes(
            node[: len(device)], node[len(device) :], room[times // span].astype(float)
        )

    def sum_over(self, amounts: Floats) -> Floats:
        """Return each interval's sum [intervals] of an amount given from each node to the next."""
        running = np.append(0.0, np.cumsum(amounts))
        return np.asarray(running[self.end] - running[self.start])

    def spread(self, start: Ints, end: Ints, amounts: Floats) -> Floats:
        """Return each node's sum [nodes] of the `amounts` whose range holds it."""
        nodes = len(self.room)
        return np.cumsum(np.bincount(start, amounts, nodes) - np.bincount(end, amounts, nodes))


@dataclass(frozen=True, eq=False)
class PathRows:
    """One row for each largest set of intervals that all overlap, from `first` to `end`."""

    line: DeviceTimes
    rows: Ints
    first: Ints
    end: Ints
    continues: Ints
    """The rows that share an interval with the next."""

    def node_prices(self, duals: Floats) -> Floats:
        """Return what it costs [nodes] to hold the device from each node to the next."""
        price = duals[self.rows]
        price[self.continues] -= duals[self.rows[self.continues + 1]]
        return np.maximum(
            0, self.line.spread(self.first, self.end, price / (self.end - self.first))
        )


def add_path(builder: Builder, line: DeviceTimes, intervals: Ints, columns: Ints) -> PathRows:
    """Add the rows that keep each device within its room:

    idle_n + Σ x that start by n ≤ idle_n−1 + Σ x that have ended since n−1

    Where nothing carries over from n−1, the right side is the device's room.
    """
    start, end = line.start[intervals], line.end[intervals]
    events = np.unique(np.append(2 * start + 1, 2 * end))  # at one node, ends come first
    peaks = np.flatnonzero(np.diff(events % 2) < 0)
    first, until = events[peaks] // 2, events[peaks + 1] // 2
    joins, leaves = np.searchsorted(first, start), np.searchsorted(first, end)
    size = len(peaks) + 1
    carried = np.cumsum(
        np.bincount(joins + 1, minlength=size) - np.bincount(leaves, minlength=size)
    )
    rows = builder.rows(np.where(carried[:-1] > 0, 0.0, line.room[first]))
    builder.add(rows[joins], columns)
    returned = carried[leaves] > 0
    builder.add(rows[leaves[returned]], columns[returned], -1.0)
    continues = np.flatnonzero(carried[1:] > 0)
    idle = builder.columns(line.room[first[continues]] + 1)  # never binding, so it takes no price
    builder.add(rows[continues], idle)
    builder.add(rows[continues + 1], idle, -1.0)
    return PathRows(line, rows, first, until, continues)


@compiled
def best_path(start: Ints, end: Ints, by_end: Ints, profit: Floats) -> tuple[Bools, Floats]:
    """Return which intervals are on the most profitable path, and each interval's loss.

    No two on a path overlap. The loss is how much less the best path through an interval earns.
    `start` and `end` number the nodes of one line, and `by_end` sorts by the latter.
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
