"""The ILP, one function per family of constraints.

x_i is 1 where option i is chosen. y_skt is the sum of the x_i that point satellite s at target k
in slot t; it is a shorthand here, not a variable. The optimum is that of the paper's C1 to C5,
but the relaxation is tighter, since each satellite's handovers form a flow.
"""

from dataclasses import dataclass

import numpy as np

from satlock_core.arrays import NONE, Floats, Ints, join
from satlock_core.mission.mission import Mission
from satlock_core.solving.goals import Goals, add_goals, unit_for
from satlock_core.solving.linear_program import Builder, Program
from satlock_planner.slots.problem import Problem


@dataclass(frozen=True, eq=False)
class Pools:
    """Where a stored-relay program keeps its pairings and pools."""

    pairing_columns: Ints
    pairing_slot: Ints
    pairing_satellite: Ints
    pairing_demand: Ints
    rows: Ints
    """Each pool's balance, each time that it changes."""
    row_pool: Ints
    """The pool of each of those rows: satellite × stations + station."""


@dataclass(frozen=True, eq=False)
class Formulation:
    program: Program
    goals: Goals
    options: Ints
    """The option of each x_i. They are the program's first columns."""
    pools: Pools | None
    unit_bits: float
    objective_scale: float
    """The goals count the heaviest weight as 1."""

    def in_bits(self, main_goal: float) -> float:
        return main_goal * self.unit_bits * self.objective_scale


@dataclass(frozen=True, eq=False)
class _Yield:
    """A sum of terms: column `columns[n]` adds `bits[n]` to the yield of `options[n]`."""

    columns: Ints
    options: Ints
    bits: Floats


def formulate(problem: Problem, options: Ints, room: Ints | None = None) -> Formulation:
    """The program that chooses among `options`. `room` [slots, stations] is the terminals that
    they may use, if not all.
    """
    mission, table = problem.mission, problem.mission.options
    bits = problem.worth.bits[options]
    unit_bits = unit_for(max(bits.max(initial=0), problem.opening.pools.max()))
    builder = Builder()
    x = builder.columns(np.ones(len(options)), integer=True)
    _exclusive(builder, mission, options, np.array(mission.terminals) if room is None else room)
    charged = _handovers(builder, problem, options)
    gained = _Yield(
        np.concatenate([x, charged.columns]),
        np.concatenate([options, charged.options]),
        np.concatenate([bits, charged.bits]) / unit_bits,
    )
    pools = None
    if mission.stored:
        pools = _pools(builder, problem, gained, unit_bits)
        columns, demand = pools.pairing_columns, pools.pairing_demand
        delivers = np.ones(len(columns))
    else:
        columns, demand, delivers = gained.columns, table.target[gained.options], gained.bits
    most = np.zeros(len(mission.demands))
    np.add.at(most, demand, np.maximum(delivers, 0) * builder.upper[columns])
    goals = add_goals(builder, mission, problem.opening, most, unit_bits)
    builder.add(goals.delivery_rows[demand], columns, -delivers)
    scale = float(mission.weights.max()) if mission.rules.objective == "total" else 1.0
    return Formulation(builder.build(), goals, options, pools, unit_bits, scale)


def _exclusive(builder: Builder, mission: Mission, options: Ints, terminals: Ints) -> None:
    """In each slot:  Σ x ≤ 1 per satellite,  Σ x ≤ terminals per station,  Σ x ≤ 1 per demand."""
    table = mission.options
    families = [
        (table.satellites[options], np.ones(len(mission.satellites))),
        (table.stations[options], terminals.astype(float)),
    ]
    if not mission.stored:
        families.append((table.target[options, None], np.ones(len(mission.demands))))
    for users, room in families:
        x, side = np.nonzero(users != NONE)
        count = room.shape[-1]
        keys = table.slot[options[x]] * count + users[x, side]
        groups, group, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        limit = np.broadcast_to(room, (mission.slots, count))[np.divmod(groups, count)]
        binding = sizes > limit
        rows = np.full(len(groups), NONE)
        rows[binding] = builder.rows(limit[binding])
        builder.add(rows[group][binding[group]], x[binding[group]])


def _handovers(builder: Builder, problem: Problem, options: Ints) -> _Yield:
    """A satellite comes to a target by staying on it, from idleness (f), or by a handover (h):

    y_skt ≤ y_sk,t−1 + f_skt + h_skt          Σ_k f_skt + Σ_k y_sk,t−1 ≤ 1

    Each h costs its charge. The paper's single row per target allows half-chosen options to
    switch for free, which these do not.
    """
    mission, table = problem.mission, problem.mission.options
    x, side = np.nonzero(table.satellites[options] != NONE)
    option, targets = options[x], len(mission.targets)
    satellite, slot, target = (
        table.satellites[option, side],
        table.slot[option],
        table.target[option],
    )
    charge = problem.worth.charges[option, side]
    turn = satellite * (mission.slots + 1) + slot  # a satellite in a slot; the next slot's is + 1
    aims, first, aim = np.unique(turn * targets + target, return_index=True, return_inverse=True)

    now, before = join(aims // targets, aims // targets + 1)
    at_risk = np.unique(now[aims[now] % targets != aims[before] % targets])
    at_risk = at_risk[charge[first[at_risk]] > 0]
    handed, from_idle = (builder.columns(np.ones(len(at_risk))) for _ in range(2))
    arrivals = builder.rows(np.zeros(len(at_risk)))
    builder.add(arrivals, handed, -1.0)
    builder.add(arrivals, from_idle, -1.0)
    for shift, sign in ((0, 1.0), (targets, -1.0)):
        row, use = join(aims[at_risk], aims[aim] + shift)
        builder.add(arrivals[row], x[use], sign)

    turns, turn_of = np.unique(aims[at_risk] // targets, return_inverse=True)
    idleness = builder.rows(np.ones(len(turns)))
    builder.add(idleness[turn_of], from_idle)
    row, use = join(turns, turn + 1)
    builder.add(idleness[row], x[use])

    # In the first slot the earlier pointing is known, so the charge falls on the option itself.
    pointing = problem.pointing[satellite]
    known = (slot == 0) & (pointing != NONE) & (pointing != target)
    return _Yield(
        np.concatenate([handed, x[known]]),
        np.concatenate([option[first[at_risk]], option[known]]),
        -np.concatenate([charge[first[at_risk]], charge[known]]),
    )


def _pools(builder: Builder, problem: Problem, gained: _Yield, unit_bits: float) -> Pools:
    """At each time n that a pool changes, with z_n the pairings that draw on it:

    left_n + Σ z_n ≤ left_n−1 + downlinked_n          left_n + Σ z_n ≤ capacity

    Pairing sooner never costs, so a demand is paired only right after a downlink to one of its
    ends. With no capacity the order does not matter at all, and all times merge into the end.
    """
    mission, table = problem.mission, problem.mission.options
    stations, times = len(mission.stations), mission.slots + 1
    capacity = mission.rules.pool_capacity_bits
    opening = problem.opening.pools.ravel() / unit_bits
    filled = np.flatnonzero(opening)

    # A change is (pool, time), where a downlink in slot t lands at time t + 1.
    pool = np.append(
        table.satellites[gained.options, 0] * stations + table.target[gained.options], filled
    )
    time = np.append(table.slot[gained.options] + 1, np.zeros_like(filled))
    inflows = pool * times + (time if capacity else mission.slots)
    ever = np.bincount(pool, np.append(np.maximum(gained.bits, 0), opening[filled]), len(opening))

    changed = np.unique(inflows)
    change, end = join(changed // times % stations, mission.ends.ravel())
    moment = changed[change] // times // stations * times + changed[change] % times
    moment, demand = np.divmod(
        np.unique(moment * len(mission.demands) + end // 2), len(mission.demands)
    )
    satellite, when = np.divmod(moment, times)
    drawn = satellite[:, None] * stations + mission.ends[demand]
    possible = ever[drawn].min(axis=1) > 0
    satellite, when, demand, drawn = (a[possible] for a in (satellite, when, demand, drawn))
    paired = builder.columns(ever[drawn].min(axis=1))
    outflows = drawn * times + when[:, None]

    changes = np.union1d(changed, outflows)
    limit = np.zeros(len(changes))
    limit[np.searchsorted(changes, inflows[len(gained.columns) :])] = opening[filled]
    balances = builder.rows(limit)
    builder.add(
        balances[np.searchsorted(changes, inflows[: len(gained.columns)])],
        gained.columns,
        -gained.bits,
    )
    carried = np.flatnonzero(np.diff(changes // times) == 0)
    left = builder.columns(ever[changes[carried] // times])
    builder.add(balances[carried + 1], left, -1.0)
    families = [balances]
    if capacity:
        # A pool that opens above the capacity keeps what it has.
        families.append(builder.rows(np.maximum(capacity / unit_bits, opening[changes // times])))
    for rows in families:
        builder.add(rows[carried], left)
        builder.add(rows[np.searchsorted(changes, outflows.ravel())], np.repeat(paired, 2))
    return Pools(paired, when, satellite, demand, balances, changes // times)
