"""A whole ILP from its parts: the choices, the key that they yield, and the mission's goals."""

from dataclasses import dataclass

import numpy as np

from satlock_core.arrays import Floats, Ints
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.solving.goals import Deliveries, Goals, add_goals
from satlock_core.solving.linear_program import Builder, Program


@dataclass(frozen=True, eq=False)
class YieldTerms:
    """A sum of terms: column `columns[n]` gives `bits[n]` to a target through a satellite."""

    columns: Ints
    bits: Floats
    satellite: Ints
    target: Ints
    end_slot: Ints
    """The slot at whose start the key is there."""


@dataclass(frozen=True, eq=False)
class DraftProgram:
    """A program that has its choices, and as yet no way to deliver their key."""

    builder: Builder
    options: Ints
    """What each x_i stands for. They are the program's first columns."""
    gained: YieldTerms
    unit_bits: float


@dataclass(frozen=True, eq=False)
class Formulation:
    program: Program
    goals: Goals
    options: Ints
    unit_bits: float
    objective_scale: float
    """The weight that the goals count as 1, which is the heaviest."""

    def in_bits(self, main_goal: float) -> float:
        return main_goal * self.unit_bits * self.objective_scale


def with_goals(
    draft: DraftProgram, mission: Mission, opening: Accounts, given: Deliveries
) -> Formulation:
    """Finish a program from what its columns deliver:

    received_k ≤ Σ_{n for k} bits_n · column_n
    """
    builder, (columns, demand, bits, _) = draft.builder, given
    most = np.zeros(len(mission.demands))
    np.add.at(most, demand, np.maximum(bits, 0) * builder.upper[columns])
    goals = add_goals(builder, mission, opening, most, draft.unit_bits, given)
    builder.add(goals.delivery_rows[demand], columns, -bits)
    scale = mission.objective.heaviest_weight
    return Formulation(builder.build(), goals, draft.options, draft.unit_bits, scale)
