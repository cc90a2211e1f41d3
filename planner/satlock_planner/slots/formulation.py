"""The ILP's schedule, one function per family of constraints.

x_i is 1 where option i is chosen. y_skt is the sum of the x_i that point satellite s at target k
in slot t; it is a shorthand here, not a variable. The optimum is that of the paper's C1 to C5,
but the relaxation is tighter, since each satellite's handovers form a flow.
"""

from dataclasses import dataclass

import numpy as np

from satlock_core.arrays import NONE, Floats, Ints, distinct, join_on
from satlock_core.mission.mission import Mission
from satlock_core.solving.goals import unit_for
from satlock_core.solving.linear_program import Builder
from satlock_planner.program import DraftProgram, YieldTerms
from satlock_planner.slots.problem import Problem


@dataclass(frozen=True, eq=False)
class _Uses:
    """One row for each satellite of each x_i."""

    x: Ints
    satellite: Ints
    slot: Ints
    target: Ints
    charge: Floats
    """What a handover of that satellite would cost the option."""

    def at(self, rows: Ints) -> "_Uses":
        return _Uses(*(column[rows] for column in vars(self).values()))


def draft_schedule(problem: Problem, options: Ints, room: Ints | None = None) -> DraftProgram:
    """Return the program's choices among `options`, and what they yield.

    `room` [slots, stations] is the terminals that they may use, if not all.
    """
    mission, table = problem.mission, problem.mission.options
    bits = problem.worth.bits[options]
    unit_bits = unit_for(max(bits.max(initial=0), problem.opening.pools.max()))
    builder = Builder()
    x = builder.columns(np.ones(len(options)), integer=True)
    slot, terminals = table.slot[options], np.array(mission.terminals) if room is None else room
    _at_most(builder, mission, slot, table.satellites[options], np.ones(len(mission.satellites)))
    _at_most(builder, mission, slot, table.stations[options], terminals)
    if mission.relay.target_kind != "station":  # whose rows are there already
        _at_most(builder, mission, slot, table.target[options, None], mission.relay.target_room)

    user, side = np.nonzero(table.satellites[options] != NONE)
    option = options[user]
    uses = _Uses(
        user,
        table.satellites[option, side],
        table.slot[option],
        table.target[option],
        problem.worth.charges[option, side],
    )
    handed, handed_uses = _handovers(builder, uses)
    turned = _turned_at_the_start(uses, problem.pointing)
    owner = options[np.concatenate([x, handed_uses.x, turned.x])]
    gained = YieldTerms(
        columns=np.concatenate([x, handed, turned.x]),
        bits=np.concatenate([bits, -handed_uses.charge, -turned.charge]) / unit_bits,
        satellite=table.satellites[owner, 0],
        target=table.target[owner],
        end_slot=table.slot[owner] + 1,
    )
    return DraftProgram(builder, options, gained, unit_bits)


def _at_most(
    builder: Builder, mission: Mission, slot: Ints, takes: Ints, room: Floats | Ints
) -> None:
    """Add a row for each satellite, station or demand r, in each slot t:

    Σ_{i in slot t that takes r} x_i ≤ room_r
    """
    x, side = np.nonzero(takes != NONE)
    t, r = slot[x], takes[x, side]
    first, group = distinct(t, r)
    limit = np.broadcast_to(room, (mission.slots, room.shape[-1]))[t[first], r[first]]
    binding = np.bincount(group, minlength=len(first)) > limit
    rows = np.full(len(first), NONE)
    rows[binding] = builder.rows(limit[binding].astype(float))
    builder.add(rows[group][binding[group]], x[binding[group]])


def _handovers(builder: Builder, uses: _Uses) -> tuple[Ints, _Uses]:
    """Add the rows by which a satellite comes to a target: by staying on it, from idleness (f), or
    by a handover (h).

    y_skt − y_sk,t−1 − f_skt − h_skt ≤ 0          Σ_k f_skt + Σ_k y_sk,t−1 ≤ 1

    Return the columns h, each with a use whose charge it costs. The paper's single row per
    target allows half-chosen options to switch for free, which these do not.
    """
    aims = _at_risk(uses.at(distinct(uses.satellite, uses.slot, uses.target)[0]))
    s, t, k = aims.satellite, aims.slot, aims.target
    h, f = (builder.columns(np.ones(len(s))) for _ in range(2))

    arrivals = builder.rows(np.zeros(len(s)))
    row, now = join_on((s, t, k), (uses.satellite, uses.slot, uses.target))
    builder.add(arrivals[row], uses.x[now])
    row, before = join_on((s, t, k), (uses.satellite, uses.slot + 1, uses.target))
    builder.add(arrivals[row], uses.x[before], -1.0)
    builder.add(arrivals, f, -1.0)
    builder.add(arrivals, h, -1.0)

    first, turn = distinct(s, t)
    idleness = builder.rows(np.ones(len(first)))
    builder.add(idleness[turn], f)
    row, before = join_on((s[first], t[first]), (uses.satellite, uses.slot + 1))
    builder.add(idleness[row], uses.x[before])
    return h, aims


def _at_risk(aims: _Uses) -> _Uses:
    """Return the (s, k, t) that could be charged, as s may serve another target just before."""
    now, before = join_on((aims.satellite, aims.slot), (aims.satellite, aims.slot + 1))
    risky = np.unique(now[aims.target[now] != aims.target[before]])
    return aims.at(risky[aims.charge[risky] > 0])


def _turned_at_the_start(uses: _Uses, pointing: Ints) -> _Uses:
    """Return the uses that are handed over in the first slot.

    The earlier pointing is known there, so the charge falls on x_i itself.
    """
    before = pointing[uses.satellite]
    return uses.at(np.flatnonzero((uses.slot == 0) & (before != NONE) & (before != uses.target)))
