"""The ILP over intervals. It is too large to solve whole, so it is restricted and priced."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.contacts.contact import Contacts
from satlock_core.solving.goals import Goals, unit_for
from satlock_core.solving.linear_program import Builder, Program
from satlock_planner.contacts.intervals import Intervals
from satlock_planner.contacts.paths import DeviceTimes, PathRows, add_path, best_path
from satlock_planner.contacts.problem import ContactProblem
from satlock_planner.pools import PoolFormulation, with_pools
from satlock_planner.program import DraftProgram, YieldTerms


def formulate(
    problem: ContactProblem, contacts: Contacts, bits: Floats, end: Ints
) -> PoolFormulation:
    """Return the program of pools, pairings and goals for contacts that may overlap freely.

    Their key counts from the slots `end`.
    """
    builder = Builder()
    largest = problem.intervals.bits.max(initial=0), problem.opening.pools.max(initial=0)
    unit_bits = unit_for(max(largest))
    columns = builder.columns(np.ones(len(bits)), integer=True)
    gained = YieldTerms(columns, bits / unit_bits, contacts.satellite, contacts.station, end)
    return with_pools(
        DraftProgram(builder, columns, gained, unit_bits), problem.mission, problem.opening
    )


@dataclass(frozen=True, eq=False)
class RestrictedProgram:
    """The whole ILP over some intervals, which are its first columns."""

    intervals: Ints
    program: Program
    gain: Floats
    stations: PathRows

    def chosen(self, x: Floats) -> Ints:
        return self.intervals[x[: len(self.intervals)] > 0.5]

    def taking(self, intervals: Ints) -> "RestrictedProgram":
        columns = np.searchsorted(self.intervals, intervals)
        return replace(self, program=self.program.fixing(columns, 1.0))


class PricedIntervals(NamedTuple):
    bound: float
    path: Bools
    """[intervals] Whether each interval's satellite would take it at these prices."""
    loss: Floats
    """[intervals] How far below the bound every schedule with each interval must stay."""
    charge: Floats
    """[intervals] The price of each interval's time at its station."""


@dataclass(frozen=True, eq=False)
class IntervalProgram:
    """The program for one goal, over every interval."""

    problem: ContactProblem
    held: tuple[float, ...]
    """The least that each earlier goal must keep."""
    goals: Goals
    pools: Program
    """The program with every row but those of satellites and stations."""
    satellites: DeviceTimes
    stations: DeviceTimes
    by_end: Ints
    contested: Bools
    """[intervals] Whether its station could have more passes than terminals meanwhile."""

    @staticmethod
    def of(problem: ContactProblem, form: PoolFormulation) -> "IntervalProgram":
        mission, intervals = problem.mission, problem.intervals
        contacts, heads = intervals.contacts, intervals.pass_heads
        one_each = np.ones(len(mission.satellites), np.int64)
        satellites = DeviceTimes.of(contacts.satellite, contacts, one_each)
        stations = DeviceTimes.of(contacts.station, contacts, np.array(mission.terminals))
        spans = np.minimum.reduceat(stations.start, heads), np.maximum.reduceat(stations.end, heads)
        crowded = stations.spread(*spans, np.ones(len(heads))) > stations.room
        contested = stations.sum_over(crowded.astype(float)) > 0
        by_end = np.argsort(satellites.end, kind="stable")
        return IntervalProgram(
            problem, (), form.goals, form.program, satellites, stations, by_end, contested
        )

    @property
    def intervals(self) -> Intervals:
        return self.problem.intervals

    @property
    def gain(self) -> Floats:
        return self.goals.gains[len(self.held)]

    def restricted(self, intervals: Ints) -> RestrictedProgram:
        """Return the program over some intervals, with all the rows of the pools and goals.

        Its duals therefore price every interval.
        """
        pools = self.pools
        kept = np.append(intervals, np.arange(len(self.intervals), len(self.gain)))
        place = np.full(len(self.gain), -1)
        place[kept] = np.arange(len(kept))
        terms = np.flatnonzero(place[pools.column] >= 0)
        builder = Builder(pools.upper[kept], pools.integer[kept], pools.limit)
        builder.add(pools.row[terms], place[pools.column[terms]], pools.value[terms])
        return self._with_paths(builder, intervals, self.gain[kept])

    def compact(self, intervals: Ints) -> RestrictedProgram:
        """Return the program over some intervals, with pools that change only as one ends."""
        contacts, bits = self.intervals.contacts.at(intervals), self.intervals.bits[intervals]
        form = formulate(self.problem, contacts, bits, self.problem.counted_from[intervals])
        pools, gains = form.program, form.goals.gains
        for gain, least in zip(gains, self.held, strict=False):
            pools = pools.holding(gain, least)
        builder = Builder(pools.upper, pools.integer, pools.limit)
        builder.add(pools.row, pools.column, pools.value)
        return self._with_paths(builder, intervals, gains[len(self.held)])

    def _with_paths(self, builder: Builder, intervals: Ints, gain: Floats) -> RestrictedProgram:
        add_path(builder, self.satellites, intervals, np.arange(len(intervals)))
        contested = np.flatnonzero(self.contested[intervals])
        stations = add_path(builder, self.stations, intervals[contested], contested)
        gain = np.append(gain, np.zeros(len(builder.upper) - len(gain)))
        return RestrictedProgram(intervals, builder.build(), gain, stations)

    def priced(self, duals: Floats, node_prices: Floats) -> PricedIntervals:
        """Charge for the pools' rows and the stations' time in place of enforcing them. The bound
        holds at any prices that are not negative.
        """
        pools, count = self.pools, len(self.intervals)
        net = self.gain - np.bincount(pools.column, pools.value * duals[pools.row], len(self.gain))
        charge = self.stations.sum_over(node_prices) * self.contested
        profit = net[:count] - charge
        path, loss = self.best_path(profit)
        bound = duals @ pools.limit + node_prices @ self.stations.room + profit[path].sum()
        bound += np.maximum(net[count:], 0) @ pools.upper[count:]
        return PricedIntervals(float(bound), path, loss, charge)

    def best_path(self, profit: Floats) -> tuple[Bools, Floats]:
        path, loss = best_path(self.satellites.start, self.satellites.end, self.by_end, profit)
        return path, loss

    def fits_stations(self, chosen: Ints) -> Bools:
        """Return whether each interval [intervals] finds a terminal free beside the `chosen`."""
        line = self.stations
        load = line.spread(line.start[chosen], line.end[chosen], np.ones(len(chosen)))
        return np.asarray(line.sum_over((load >= line.room).astype(float)) == 0)

    def holding(self, reached: float) -> "IntervalProgram":
        """Return the next goal's program. This goal keeps what it reached, less a hair."""
        least = reached * (1 - 1e-9) - 1e-6
        return replace(self, pools=self.pools.holding(self.gain, least), held=(*self.held, least))
