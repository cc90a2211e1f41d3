"""Branch and bound on how much key each pass gives.

Ruling out one interval proves little, since a neighbour stands in for it. So a branch limits how
many contacts a pass has from some size upward; from the smallest, that is whether it is used.
"""

import heapq
import itertools
from typing import NamedTuple

import highspy
import numpy as np

from satlock_core.arrays import Floats, Ints
from satlock_core.solving.linear_program import load_highs, require_ok, set_options, solve_again
from satlock_planner.contacts.formulation import RestrictedProgram
from satlock_planner.contacts.intervals import Intervals

_WHOLE = 1e-6
_DEVEX = 1  # a pricing rule that costs less to set up again at each node
_PLUNGE_EVERY = 16  # nodes; following one down to its end is what finds schedules


class _Limit(NamedTuple):
    """A limit on the number of contacts from one place in the order of size to its pass's end."""

    place: int
    least: float
    most: float


class _Node(NamedTuple):
    minus_bound: float
    number: int
    limits: tuple[_Limit, ...]
    branches: tuple[_Limit, ...]


class SearchTree:
    """The search of one restricted program for a schedule that gains more than `reached`."""

    def __init__(self, part: RestrictedProgram, intervals: Intervals, reached: float, until: float):
        self.reached = reached
        self.chosen: Ints | None = None
        self._part, self._until, self._numbers = part, until, itertools.count()
        of_pass, bits = intervals.of_pass[part.intervals], intervals.bits[part.intervals]
        self._by_size = np.lexsort((bits, of_pass)).astype(np.int32)
        self._bits = bits[self._by_size]
        self._pass_start = np.searchsorted(of_pass, of_pass)
        self._pass_end = np.searchsorted(of_pass, of_pass, "right")
        self._highs = load_highs(part.program, part.gain, integer=False)
        set_options(self._highs, simplex_dual_edge_weight_strategy=_DEVEX)
        self._rows: dict[int, int] = {}
        self._open = [self._solved((), np.inf)]

    @property
    def bound(self) -> float:
        return max(self.reached, -self._open[0].minus_bound) if self._open else self.reached

    def search(self, gap: float, nodes: int, *, plunge: bool = False) -> None:
        """Search best bound first, until the gap is met or that many nodes are solved.

        To `plunge` at once finds a schedule sooner, and a bound later.
        """
        for turn in itertools.count(0 if plunge else 1):
            if self.bound * (1 - gap) <= self.reached or not self._open[0].branches:
                return
            node = heapq.heappop(self._open)
            while True:
                node, other = sorted(
                    self._solved((*node.limits, branch), -node.minus_bound)
                    for branch in node.branches
                )
                heapq.heappush(self._open, other)
                if turn % _PLUNGE_EVERY or not node.branches:
                    break
            heapq.heappush(self._open, node)
            if node.number >= nodes:
                return

    def _solved(self, limits: tuple[_Limit, ...], inherited: float) -> _Node:
        """Solve a node. If that fails, it keeps its inherited bound and has no branches."""
        number, highs = next(self._numbers), self._highs
        ranges: dict[int, tuple[float, float]] = {}
        for place, least, most in limits:
            before = ranges.get(self._row(place), (0.0, np.inf))
            ranges[self._row(place)] = max(before[0], least), min(before[1], most)
        for row, allowed in ranges.items():
            require_ok(highs.changeRowBounds(row, *allowed), "limit a pass")
        status = solve_again(highs, self._until)
        bound, branches = inherited, tuple[_Limit, ...]()
        if status == highspy.HighsModelStatus.kInfeasible:
            bound = -np.inf
        elif status == highspy.HighsModelStatus.kOptimal:
            bound = -highs.getObjectiveValue()
            if bound > self.reached:
                x = np.array(highs.getSolution().col_value)
                branches = self._branches(x[self._by_size])
                if not branches:
                    self.chosen, self.reached = self._part.chosen(x), bound
        for row in ranges:
            require_ok(highs.changeRowBounds(row, 0, np.inf), "free a pass")
        return _Node(-bound, number, limits, branches)

    def _branches(self, x: Floats) -> tuple[_Limit, ...]:
        """Return the two branches where the most key hangs on a fraction, or none if `x` is whole.

        `x` is in order of size.
        """
        used = np.flatnonzero(x > _WHOLE / 100)
        running = np.append(0.0, np.cumsum(x[used]))
        count = running[np.searchsorted(used, self._pass_end[used])] - running[:-1]
        doubt = np.abs(count - np.round(count))
        if doubt.max(initial=0) < _WHOLE:
            return ()
        below = np.append(-1, used[:-1])
        smallest = below < self._pass_start[used]
        step_bits = self._bits[used] - np.where(smallest, 0, self._bits[below])
        i = int(np.argmax((doubt >= _WHOLE) * doubt * (step_bits + 1e-3)))
        place = int(self._pass_start[used[i]] if smallest[i] else (below[i] + used[i] + 1) // 2)
        return _Limit(place, 0, np.floor(count[i])), _Limit(place, np.ceil(count[i]), np.inf)

    def _row(self, place: int) -> int:
        if place not in self._rows:
            self._rows[place] = self._highs.getNumRow()
            columns = self._by_size[place : self._pass_end[place]]
            added = self._highs.addRow(0, np.inf, len(columns), columns, np.ones(len(columns)))
            require_ok(added, "add a row")
        return self._rows[place]
