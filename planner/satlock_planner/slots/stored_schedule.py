"""A schedule of downlinks: its program, its pairings, and the spare downlinks around it."""

from collections import Counter

import numpy as np

from satlock_core.arrays import NONE, Ints
from satlock_core.mission.accounts import Pairing
from satlock_planner.pools import PoolFormulation, with_pools
from satlock_planner.slots.formulation import draft_schedule
from satlock_planner.slots.problem import Problem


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
    """Return the best pairings for a schedule, from a small program over its options alone."""
    return formulate(problem, chosen).best_pairings()
