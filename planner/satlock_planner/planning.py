"""A problem is solved for a plan with its certificate, or for the bound that no run can beat."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.contacts.mission import ContactMission
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.mission.outlook import Outlook
from satlock_core.mission.scoring import idle, payoffs
from satlock_core.mission.settlement import Score
from satlock_core.names import PlanWeather
from satlock_core.plan.plan import Plan
from satlock_core.solving.effort import Effort
from satlock_core.times import now_ms
from satlock_planner.bounds import certificate, checked_bound
from satlock_planner.contacts.problem import ContactProblem
from satlock_planner.slots import live_relay, stored_relay
from satlock_planner.slots.problem import Problem
from satlock_planner.solution import Progress, Solution

_NOTHING: Ints = np.zeros(0, dtype=np.int64)


class _Method(Protocol):
    """How one kind of mission is planned. Each takes the problem of its own unit."""

    def solve(
        self, problem: Any, effort: Effort, start: Ints, progress: Progress | None
    ) -> Solution: ...

    def pairings_for(self, problem: Any, chosen: Ints) -> tuple[Pairing, ...]:
        """Return the best pairings for a schedule."""

    def completed(self, problem: Any, chosen: Ints) -> tuple[Ints, tuple[Pairing, ...]]:
        """Return the schedule and the pairings as a plan carries them."""


def _method(mission: Mission) -> _Method:
    if mission.unit == "contact":
        from satlock_planner.contacts import method  # it imports numba, which is slow

        return method
    by_relay: dict[str, _Method] = {"live": live_relay, "stored": stored_relay}
    return by_relay[mission.rules.relay]


def pose(
    mission: Mission, sky: Bools | Outlook, opening: Accounts, pointing: Ints | None = None
) -> Problem | ContactProblem:
    """Return the problem in the mission's unit, under a known sky or the expected one."""
    if isinstance(mission, ContactMission):
        return ContactProblem(mission, sky, opening)
    worth = payoffs(mission, sky.clear_chance if isinstance(sky, Outlook) else sky)
    return Problem(mission, worth, opening, idle(mission) if pointing is None else pointing)


@dataclass(frozen=True, eq=False)
class Hindsight:
    """What could be had with the true sky known in advance. Nothing beats either bound."""

    bound_bits: float
    objective_bound: float
    demand_bits: Floats
    """[demands] The key in the best schedule found. It is no bound: a run may favour a demand."""
    chosen: Ints
    score: Score
    """The score of `chosen`, which is the best schedule found."""

    @property
    def yields(self) -> Floats:
        """[chosen] The key that each of the best schedule's options or contacts gives."""
        return self.score.yields


def make_plan(
    problem: Problem | ContactProblem,
    outlook: Outlook,
    weather: PlanWeather,
    effort: Effort,
    start: Ints = _NOTHING,
    progress: Progress | None = None,
) -> Plan:
    """Return the best plan found within the effort. In slots, it is never worse than `start`."""
    mission, opening = problem.mission, problem.opening
    method = _method(mission)
    solution = method.solve(problem, effort, start, progress)
    chosen, pairings = method.completed(problem, solution.chosen)
    result = problem.score(chosen, pairings)
    pool_prices, demand_prices = solution.prices
    return Plan(
        mission=mission,
        outlook=outlook,
        opening=opening,
        schedule=chosen,
        pairings=pairings,
        expected_bits=result.accounts.delivered - opening.delivered,
        pool_prices=pool_prices,
        demand_prices=demand_prices,
        certificate=certificate(result.objective, solution, effort, weather),
        issued_ms=now_ms(),
    )


def hindsight(mission: Mission, sky: Bools, opening: Accounts, effort: Effort) -> Hindsight:
    """Return what could be had under a known sky.

    Minimums are left out, since a run that misses one must stay under its bound too.
    """
    free = replace(mission, demands=tuple(replace(d, min_bits=0.0) for d in mission.demands))
    problem = pose(free, sky, opening)
    method = _method(mission)
    best = method.solve(problem, replace(effort, raises_total=False), _NOTHING, None)
    pairings = method.pairings_for(problem, best.chosen)
    scored = problem.score(best.chosen, pairings)
    total = best
    if not mission.objective.counts_plain_bits:
        demands = tuple(replace(demand, weight=1.0) for demand in free.demands)
        plain = replace(mission, demands=demands, rules=replace(mission.rules, objective="total"))
        total = method.solve(pose(plain, sky, opening), effort, _NOTHING, None)
    demand_bits = scored.accounts.delivered - opening.delivered
    bounds = (
        checked_bound(total.bound_bits, scored.total_bits),
        checked_bound(best.bound_bits, scored.objective),
    )
    return Hindsight(*bounds, demand_bits, best.chosen, scored)
