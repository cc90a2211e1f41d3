"""A mission's objective as linear goals, in order of priority.

The planner and the closing pairing both pursue these, so they agree on what "best" means.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Floats, Ints, distinct
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.solving.linear_program import Builder, Program, relax


@dataclass(frozen=True, eq=False)
class Goals:
    gains: list[Floats]
    """The goals, each of which is maximised without giving up any of those before it."""
    main: int
    """The place among them of the mission's objective."""
    delivery_rows: Ints
    """[demands] The rows `received ≤ 0`, from which the caller subtracts what it delivers."""


class Deliveries(NamedTuple):
    """Column `columns[n]` gives `bits[n]` to `demand[n]`, as `slot[n]` begins."""

    columns: Ints
    demand: Ints
    bits: Floats
    slot: Ints


def add_goals(
    builder: Builder,
    mission: Mission,
    opening: Accounts,
    most: Floats,
    unit_bits: float,
    given: Deliveries | None = None,
) -> Goals:
    """Add the objective's variables, after all others. Demand k can receive at most `most[k]`.

    minimums   max Σ met_k          met_k ≤ min(received_k, min_bits_k − delivered_k)
    max-min    max floor            floor ≤ delivered_k + received_k, for each reachable k
    supply     max Σ weight_k · served_k, if the deliveries are `given` with their times
    total      max Σ weight_k · received_k
    """
    received = builder.columns(most)
    delivery_rows = builder.rows(np.zeros(len(most)))
    builder.add(delivery_rows, received)
    stages: list[tuple[Ints, Floats | float]] = []

    owed = (mission.min_bits - opening.delivered) / unit_bits
    if (owed > 0).any():
        met = builder.columns(owed[owed > 0])
        rows = builder.rows(np.zeros(len(met)))
        builder.add(rows, met)
        builder.add(rows, received[owed > 0], -1.0)
        stages.append((met, 1.0))

    main = len(stages)
    levelled = opening.levelled(mission)
    if levelled.any():
        already = opening.delivered[levelled] / unit_bits
        floor = builder.columns((already + most[levelled]).min(keepdims=True))
        rows = builder.rows(already)
        builder.add(rows, np.repeat(floor, len(rows)))
        builder.add(rows, received[levelled], -1.0)
        stages.append((floor, 1.0))
    if mission.objective.values_timing and given:
        stages.append(_add_served(builder, mission, opening.stock, given, unit_bits))
    stages.append((received, mission.weights / mission.weights.max()))

    gains = [np.zeros(len(builder.upper)) for _ in stages]
    for gain, (columns, values) in zip(gains, stages, strict=True):
        gain[columns] = values
    return Goals(gains, main, delivery_rows)


def hold(program: Program, gain: Floats, x: Floats) -> Program:
    """Return the program with a goal kept at what `x` reached, less a hair for the solver."""
    reached = float(gain @ x)
    return program.holding(gain, reached - 1e-9 * reached - 1e-6)


def pursue(program: Program, goals: Goals) -> Floats:
    """Meet the goals in order, in a program that has no integer left to choose."""
    return pursue_until(program, goals, np.inf)[0]


def pursue_until(
    program: Program, goals: Goals, deadline: float, *, crossover: bool = False
) -> tuple[Floats, bool]:
    """Return the answer for the goals met by a monotonic `deadline`, and whether all were."""
    x = program.lower
    for gain in goals.gains:
        solved = relax(program, gain, deadline - time.monotonic(), crossover=crossover)
        if solved is None:  # out of time, or rounding made the held goal infeasible
            return x, False
        x = solved.x
        program = hold(program, gain, x)
    return x, True


def unit_for(largest_bits: float) -> float:
    """Return the bits that a program counts as 1: a thousandth of its largest amount.

    Solvers' tolerances are absolute, so every program is brought to the same scale.
    """
    return largest_bits / 1000 if largest_bits > 0 else 1.0


def _add_served(
    builder: Builder, mission: Mission, stock_bits: Floats, given: Deliveries, unit_bits: float
) -> tuple[Ints, Floats]:
    """Add the columns of use that is served, and return them with their weights.

    From each delivery n to its demand's next:

    served_n + kept_n ≤ kept_n−1 + delivered_n          served_n ≤ use · (slot_n+1 − slot_n)
    """
    rate = mission.use_bits_per_slot / unit_bits
    users = np.flatnonzero(rate)
    in_time = (rate[given.demand] > 0) & (given.slot < mission.slots)
    given = Deliveries._make(part[in_time] for part in given)
    demand, slot = np.append(users, given.demand), np.append(0 * users, given.slot)
    first, span = distinct(demand, slot)
    demand, slot = demand[first], slot[first]
    carried = np.flatnonzero(np.diff(demand) == 0)
    end = np.full(len(slot), mission.slots)
    end[carried] = slot[carried + 1]

    served = builder.columns(rate[demand] * (end - slot))
    kept = builder.columns((rate[demand] * (mission.slots - end))[carried])
    rows = builder.rows(np.where(slot == 0, stock_bits[demand] / unit_bits, 0.0))
    builder.add(rows, served)
    builder.add(rows[carried], kept)
    builder.add(rows[carried + 1], kept, -1.0)
    builder.add(rows[span[len(users) :]], given.columns, -given.bits)
    return served, mission.weights[demand] / mission.weights.max()
