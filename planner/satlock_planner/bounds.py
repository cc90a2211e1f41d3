"""Proving a bound on a mission's objective, and saying no more than was proved.

A solver's bound comes from the relaxation's prices (`linear_program.relax`), from branching
(`integer_solvers`) or from a decomposition (`slots/lagrangian`).
"""

from dataclasses import replace

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.errors import SatlockError
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.mission.objective import Totals
from satlock_core.names import PlanWeather
from satlock_core.plan.plan import Certificate, Status
from satlock_core.solving.effort import Effort
from satlock_planner.solution import Solution

_PROVEN = 1e-7  # a smaller gap is the solvers' rounding
_ROUNDING = 1e-5  # with one bit, the most by which their tolerances put a bound under its value


def checked_bound(bound_bits: float, value_bits: float) -> float:
    """Return the bound, raised to a value that was reached if only rounding put it below."""
    if not bound_bits >= value_bits * (1 - _ROUNDING) - 1:
        raise SatlockError(
            f"the planner's bound of {bound_bits:,.0f} bits is below the {value_bits:,.0f} that "
            "its schedule reaches, so it proves nothing; try the other --solver"
        )
    return max(bound_bits, value_bits)


def certificate(
    value_bits: float, solution: Solution, effort: Effort, weather: PlanWeather
) -> Certificate:
    """Return a certificate whose status follows from the scorer, whatever the search believed."""
    bound = checked_bound(solution.bound_bits, value_bits)

    def within(gap: float) -> bool:
        return not solution.timed_out and value_bits >= bound * (1 - gap - _PROVEN) - 0.01

    status: Status = "within-gap" if within(effort.gap) else "time-limit"
    if within(0):
        status, bound = "optimal", value_bits
    return Certificate(status, value_bits, bound, effort.solver, weather)


def bound_from_targets(mission: Mission, opening: Accounts, most_bits: Floats) -> float:
    """Return the objective's bound if every target gets its `most_bits`, and nothing conflicts."""
    relay = mission.relay
    waiting = relay.yield_accounts(replace(opening, delivered=0 * opening.delivered)).sum(axis=0)
    by_target = most_bits + waiting
    most = by_target[relay.demand_targets].min(axis=1)
    served = np.zeros_like(most)
    if mission.has_use:
        served = np.minimum(mission.use_bits_per_slot * mission.slots, opening.stock + most)
    totals = Totals(opening.delivered, opening.delivered + most, served, opening.levelled(mission))
    return mission.objective.bound(totals, by_target.sum() / relay.demand_targets.shape[1])
