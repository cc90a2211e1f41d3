"""A schedule of downlinks: its program, its pairings, and the spare downlinks around it."""

from collections import Counter

import numpy as np

from satlock_core.arrays import NONE, Ints
from satlock_core.mission.accounts import Pairing
from satlock_core.mission.scoring import score
from satlock_planner.pools import PoolFormulation, with_pools
from satlock_planner.slots.formulation import draft_schedule
from satlock_planner.slots.problem import Problem

_EARLY_SHARE = 0.5


def keep_collecting(problem: Problem, chosen: Ints) -> Ints:
    """Add the downlinks that cost the schedule nothing. Their key waits for the next plan."""
    mission, table = problem.mission, problem.mission.options
    rows = list(
        zip(
            table.slot.tolist(), table.satellites[:, 0].tolist(), table.target.tolist(), strict=True
        )
    )
    aims = {(-1, satellite): target for satellite, target in enumerate(problem.pointing.tolist())}
    aims |= {rows[option][:2]: rows[option][2] for option in chosen}
    busy = Counter((rows[option][0], rows[option][2]) for option in chosen)
    wanted = (problem.worth.bits > 0) & np.isin(table.target, mission.ends)
    added = []
    for option in np.flatnonzero(wanted)[np.argsort(-problem.worth.bits[wanted], kind="stable")]:
        slot, satellite, station = rows[option]
        if (
            (slot, satellite) not in aims
            and busy[slot, station] < mission.terminals[station]
            and aims.get((slot + 1, satellite), NONE) in (NONE, station)
        ):
            aims[slot, satellite] = station
            busy[slot, station] += 1
            added.append(option)
    return np.sort(np.append(chosen, added)).astype(np.int64)


def formulate(problem: Problem, options: Ints, room: Ints | None = None) -> PoolFormulation:
    return with_pools(draft_schedule(problem, options, room), problem.mission, problem.opening)


def pairings_for(problem: Problem, chosen: Ints) -> tuple[Pairing, ...]:
    """The best pairings for a schedule. Over the chosen options alone, the program is small."""
    return formulate(problem, chosen).best_pairings()


def paired_early(
    problem: Problem, chosen: Ints, pairings: tuple[Pairing, ...]
) -> tuple[Pairing, ...]:
    """Bring part of each closing pairing forward, so that demands get key before the plan ends.

    A pairing cannot be undone, and cloud will change which are best, so the rest still waits.
    Each keeps pace with the clock and with the slower of its two pools.
    """
    mission, table = problem.mission, problem.mission.options
    if mission.rules.pool_capacity_bits:  # the ILP has timed them already
        return pairings
    gained = score(mission, problem.worth, chosen, pointing=problem.pointing).yields
    satellites, stations, slots = (
        table.satellites[chosen, 0],
        table.target[chosen],
        table.slot[chosen],
    )
    timed = []
    for _, satellite, demand, bits in pairings:
        ends = mission.ends[demand]
        ours = np.flatnonzero((satellites == satellite) & np.isin(stations, ends))
        inflows = gained[ours, None] * (stations[ours, None] == ends)
        levels = problem.opening.pools[satellite, ends] + np.cumsum(inflows, axis=0)
        filled = (levels / np.maximum(levels[-1:], 1e-9)).min(axis=1)
        early = _EARLY_SHARE * bits * np.minimum(filled, (slots[ours] + 1) / mission.slots)
        steps = zip((slots[ours] + 1).tolist(), np.diff(early, prepend=0).tolist(), strict=True)
        timed += [Pairing(slot, satellite, demand, step) for slot, step in steps if step > 0]
        timed.append(Pairing(mission.slots, satellite, demand, bits - float(early.max(initial=0))))
    return tuple(sorted(timed))
