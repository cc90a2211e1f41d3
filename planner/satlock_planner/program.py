"""A whole ILP from its parts: the choices, the key that they yield, and the mission's goals."""

from dataclasses import dataclass

import numpy as np

from satlock_core.arrays import Floats, Ints
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.solving.goals import Goals, add_goals
from satlock_core.solving.linear_program import Builder, Program


@dataclass(frozen=True, eq=False)
class Yields:
    """A sum of terms: column `columns[n]` gives `bits[n]` to a target through a satellite."""

    columns: Ints
    bits: Floats
    satellite: Ints
    target: Ints
    end_slot: Ints
    """The key is there as this slot begins."""


@dataclass(frozen=True, eq=False)
class Draft:
    """A program that has its choices, and as yet no way to deliver their key."""

    builder: Builder
    options: Ints
    """What each x_i stands for. They are the program's first columns."""
    gained: Yields
    unit_bits: float


@dataclass(frozen=True, eq=False)
class Formulation:
    program: Program
    goals: Goals
    options: Ints
    unit_bits: float
    objective_scale: float
    """The goals count the heaviest weight as 1."""

    def in_bits(self, main_goal: float) -> float:
        return main_goal * self.unit_bits * self.objective_scale


def with_goals(
    draft: Draft, mission: Mission, opening: Accounts, columns: Ints, demand: Ints, bits: Floats
) -> Formulation:
    """Finish a program in which each of `columns` delivers its `bits` to its `demand`:

    received_k ≤ Σ_{n for k} bits_n · column_n
    """
    builder = draft.builder
    most = np.zeros(len(mission.demands))
    np.add.at(most, demand, np.maximum(bits, 0) * builder.upper[columns])
    goals = add_goals(builder, mission, opening, most, draft.unit_bits)
    builder.add(goals.delivery_rows[demand], columns, -bits)
    scale = float(mission.weights.max()) if mission.rules.objective == "total" else 1.0
    return Formulation(builder.build(), goals, draft.options, draft.unit_bits, scale)
