"""A plan: all that the controller needs to fly a mission."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from satlock_core.arrays import Floats, Ints
from satlock_core.contacts.reservations import Sharing
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.mission.outlook import Outlook
from satlock_core.names import PlanWeather, Solver
from satlock_core.solving.effort import Effort

Status = Literal["optimal", "within-gap", "time-limit"]


@dataclass(frozen=True)
class Certificate:
    """How good the schedule provably is, in the mission's objective."""

    status: Status
    value_bits: float
    bound_bits: float
    """The value that no fixed schedule can beat under the sky that was planned for."""
    solver: Solver
    weather: PlanWeather

    @property
    def gap(self) -> float:
        return 1 - self.value_bits / self.bound_bits if self.bound_bits > 0 else 0.0


@dataclass(frozen=True, eq=False)
class Plan:
    mission: Mission
    outlook: Outlook
    opening: Accounts
    """The pools and deliveries that the planner started from."""
    schedule: Ints
    """The chosen options, sorted, or else the stored form of `Contacts`, in order of their start.
    """
    pairings: tuple[Pairing, ...]
    """The pairings, in slot order.

    Those in the slot after the last only foretell the closing pairing, and if key is paired on need
    none is an order.
    """
    expected_bits: Floats
    """[demands] What the schedule delivers under the sky that was planned for. Under the expected
    sky that is not the mean over skies, since a pairing gets only the smaller of two pools."""
    pool_prices: Floats
    """[satellites, stations] What one more bit in each pool adds to the objective."""
    demand_prices: Floats
    """[demands] What one more bit for each demand adds to the objective."""
    certificate: Certificate
    issued_ms: int
    """The time at which the plan was made. Of two for the same slots, the later one counts."""
    sharing: Sharing | None = None
    """The stations' reserved time, in a contact plan cut down to one of several satellites."""

    @staticmethod
    def unsolved(mission: Mission, outlook: Outlook, opening: Accounts | None = None) -> "Plan":
        """Return a plan with no schedule and even prices, to fly a policy with no planner."""
        opening = opening or Accounts.empty(mission)
        everything = mission.options.bits.sum() + opening.pools.sum() + opening.delivered.sum()
        everything += opening.stock.sum()
        bound_bits = float(everything * max(1.0, mission.weights.max()))
        return Plan(
            mission=mission,
            outlook=outlook,
            opening=opening,
            schedule=np.zeros((0, *mission.choice_shape), dtype=np.int64),
            pairings=(),
            expected_bits=np.zeros(len(mission.demands)),
            pool_prices=np.zeros_like(opening.pools),
            demand_prices=mission.weights,
            certificate=Certificate("time-limit", 0.0, bound_bits, Effort.solver, "expected"),
            issued_ms=0,
        )

    @property
    def shortfalls(self) -> dict[str, float]:
        """The demands whose `min_bits` the plan cannot meet, and by how many bits."""
        short = self.mission.min_bits - self.opening.delivered - self.expected_bits
        named = zip(self.mission.demand_names, short.tolist(), strict=True)
        return {name: bits for name, bits in named if bits >= 1}

    def moved(self, start_ms: int, slot_ms: int) -> "Plan":
        """Return the plan on another time grid, so that a bench can fly it at any time."""
        return replace(self, mission=replace(self.mission, start_ms=start_ms, slot_ms=slot_ms))
