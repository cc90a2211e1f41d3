"""Searching the intervals for the best schedule, goal by goal, until a deadline."""

import time
from dataclasses import dataclass, replace

import numpy as np

from satlock_core.arrays import Floats, Ints
from satlock_core.solving.effort import Effort
from satlock_core.solving.linear_program import relax
from satlock_planner.contacts.branching import SearchTree
from satlock_planner.contacts.column_generation import GeneratedColumns, generate, least_loss
from satlock_planner.contacts.decomposition import satellite_excess
from satlock_planner.contacts.diving import dive
from satlock_planner.contacts.formulation import IntervalProgram, PricedIntervals
from satlock_planner.contacts.spare_time import keep_collecting
from satlock_planner.integer_solvers import solve_integer, with_integers_settled
from satlock_planner.search import ReportStep, SearchResult

_SMALL = 150
"""Up to this many intervals go to the integer solver, with no shortcut."""
_SPARE_KEY_GAPS = 10  # the total that is left after supply is slow to prove, and matters little
_DIVE_INTERVALS = 20  # of each pass, beside those that column generation found
_SATELLITE_ROUNDS = (30, 40), (60, 150), (120, 400)  # intervals of each pass, and nodes
_SMALL_TREES = (12, 200, 0.0), (2, 500, 0.05), (16, 500, 0.05)  # likewise, and from what gap
_TREE_LOSSES = 0.004, 0.008, 0.016, 0.032, 0.064  # as shares of the bound
_TREE_NODES = 1000


def search(
    whole: IntervalProgram, effort: Effort, deadline: float, say: ReportStep
) -> SearchResult:
    chosen = keep_collecting(whole, np.zeros(0, dtype=np.int64))
    goals, bound, timed_out, prices = whole.goals, np.inf, False, None
    for stage, gain in enumerate(goals.gains):
        # A minimum is either met or not, so it gets no gap. Later goals need time too.
        gap = 0.0 if stage < goals.main else effort.gap
        if stage > goals.main and whole.problem.mission.objective.values_timing:
            if not effort.raises_total:
                break
            gap *= _SPARE_KEY_GAPS
        share = 1.0 if gain is goals.gains[-1] else 0.7
        until = time.monotonic() + share * (deadline - time.monotonic())
        goal = _GoalSearch(whole, replace(effort, gap=max(gap, 1e-9)), until, say, chosen)
        timed_out |= not goal.pursue()
        if stage == goals.main:
            bound, prices = goal.bound, goal.prices
        chosen, whole = goal.chosen, whole.holding(max(0.0, goal.reached))
    return SearchResult(chosen, bound, timed_out, prices)


@dataclass
class _GoalSearch:
    """The best schedule and bound so far for one goal."""

    whole: IntervalProgram
    effort: Effort
    until: float
    say: ReportStep
    chosen: Ints
    reached: float = -np.inf
    bound: float = np.inf
    prices: Floats | None = None

    @property
    def met(self) -> bool:
        return self.reached >= self.bound * (1 - self.effort.gap) - 1e-9

    def pursue(self) -> bool:
        """Try ever slower steps until the gap is met, and return False if time ran out first."""
        self._consider(self.chosen)
        self.say("relaxing")
        generated = generate(self.whole, self.chosen, self.effort.gap / 20, self._share(0.6))
        if generated is None:
            return False
        self.bound, self.prices = generated.priced.bound, generated.duals
        if len(self.whole.intervals) > _SMALL:
            for step in (
                self._dive,
                self._improve_satellites,
                self._improve_all,
                self._branch_on_passes,
            ):
                if not self._over:
                    step(generated)
        return self.met or (not self._over and self._branch(generated.priced))

    @property
    def _over(self) -> bool:
        return self.met or time.monotonic() >= self.until

    def _dive(self, generated: GeneratedColumns) -> None:
        self.say("rounding")
        intervals = self.whole.intervals
        every = np.arange(len(intervals))
        near = least_loss(intervals, generated.priced.loss, _DIVE_INTERVALS, every)
        part = self.whole.compact(np.union1d(generated.intervals, near))
        self._consider(dive(self.whole.problem, part, self.until))

    def _improve_satellites(self, generated: GeneratedColumns) -> None:
        """Search again for each satellite in turn, while the others keep their contacts.

        After each round, lower the bound by what each satellite alone cannot reach.
        """
        intervals = self.whole.intervals
        owner = intervals.contacts.satellite
        satellites = np.unique(owner)
        for each, nodes in _SATELLITE_ROUNDS if len(satellites) > 1 else ():
            self.say(f"improving each satellite, from a gap of {self._gap:.2%}")
            for satellite in satellites:
                if self._over:
                    return
                others = self.chosen[owner[self.chosen] != satellite]
                free = np.flatnonzero((owner == satellite) & self.whole.fits_stations(others))
                near = least_loss(intervals, generated.priced.loss, each, free)
                part = self.whole.compact(np.union1d(self.chosen, near))
                part = part.taking(others)
                tree = SearchTree(part, intervals, self.reached, self.until)
                tree.search(self.effort.gap / len(satellites) / 4, nodes)
                if tree.chosen is None:
                    continue
                if part.program.integer[len(part.intervals) :].any():  # which a tree relaxes
                    self._consider(tree.chosen)
                else:
                    self.chosen, self.reached = tree.chosen, tree.reached
            self._consider(self.chosen)
            bound, wanted = generated.priced.bound, (generated.priced.bound - self.reached)
            for satellite in satellites:
                if self._over:
                    return
                own, most = np.flatnonzero(owner == satellite), 2 * wanted / len(satellites)
                bound -= satellite_excess(self.whole, generated, own, most, nodes // 2, self.until)
                self.bound = min(self.bound, bound)

    def _improve_all(self, generated: GeneratedColumns) -> None:
        """Search a few intervals of each pass. That is quick, but proves nothing."""
        intervals = self.whole.intervals
        for each, nodes, from_gap in _SMALL_TREES:
            if self._over or self._gap < from_gap:
                return
            self.say(f"improving, from a gap of {self._gap:.2%}")
            near = least_loss(intervals, generated.priced.loss, each, np.arange(len(intervals)))
            part = self.whole.compact(np.union1d(np.append(generated.intervals, near), self.chosen))
            tree = SearchTree(part, intervals, self.reached, self.until)
            tree.search(self.effort.gap, nodes, plunge=True)
            if tree.chosen is not None:
                self._consider(tree.chosen)

    def _branch_on_passes(self, generated: GeneratedColumns) -> None:
        """Branch among the intervals of least loss at first, since their programs are small."""
        priced = generated.priced
        for share in _TREE_LOSSES:
            self.say(f"branching on passes, from a gap of {self._gap:.2%}")
            kept = priced.loss <= share * priced.bound
            kept[self.chosen] = True
            part = self.whole.compact(np.flatnonzero(kept))
            tree = SearchTree(part, self.whole.intervals, self.reached, self.until)
            tree.search(self.effort.gap, _TREE_NODES)
            if tree.chosen is not None:
                self._consider(tree.chosen)
            left_out = priced.bound - priced.loss[~kept].min(initial=np.inf)
            self.bound = min(self.bound, max(tree.bound, left_out))
            if self._over or tree.bound >= left_out:
                return

    @property
    def _gap(self) -> float:
        return 1 - self.reached / self.bound

    def _branch(self, priced: PricedIntervals) -> bool:
        """Give the integer solver every interval that could be in a schedule beyond the gap.

        Return False if time ran out.
        """
        self.say(f"branching, from a gap of {self._gap:.2%}")
        at_most = priced.bound - priced.loss
        needed = at_most * (1 - self.effort.gap) > self.reached
        needed[self.chosen] = True
        part = self.whole.compact(np.flatnonzero(needed))
        start = np.zeros(len(part.gain))
        start[: len(part.intervals)] = np.isin(part.intervals, self.chosen)
        seconds = self.until - time.monotonic()
        outcome = solve_integer(
            self.effort.solver, part.program, part.gain, start, seconds, self.effort.gap
        )
        if outcome.x is not None:
            self._consider(part.chosen(outcome.x))
        self.bound = min(self.bound, at_most[~needed].max(initial=outcome.bound))
        return not outcome.timed_out

    def _consider(self, chosen: Ints) -> None:
        part = self.whole.compact(keep_collecting(self.whole, chosen))
        solved = relax(
            with_integers_settled(part.taking(part.intervals).program, [part.gain]), part.gain
        )
        if solved and part.gain @ solved.x > self.reached:
            self.chosen, self.reached = part.intervals, float(part.gain @ solved.x)

    def _share(self, share: float) -> float:
        return time.monotonic() + share * (self.until - time.monotonic())
