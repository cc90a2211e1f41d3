"""What a plan carries beside its schedule: pairings, spare downlinks and prices."""

from collections import Counter

import numpy as np

from satlock_core.arrays import NONE, Floats, Ints
from satlock_core.mission.accounts import Pairing
from satlock_core.mission.scoring import score
from satlock_core.solving.goals import pursue
from satlock_planner.slots.formulation import Formulation, formulate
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


def pairings_for(problem: Problem, chosen: Ints) -> tuple[Pairing, ...]:
    """The best pairings for a schedule, in slot order."""
    # Over the chosen options alone, the program is far smaller.
    form = formulate(problem, chosen)
    pools = form.pools
    assert pools is not None
    fixed = form.program.fixing(np.arange(len(chosen)), 1.0)
    bits = pursue(fixed, form.goals)[pools.pairing_columns] * form.unit_bits
    used = np.flatnonzero(bits > 1e-6)
    columns = pools.pairing_slot, pools.pairing_satellite, pools.pairing_demand, bits
    return tuple(sorted(map(Pairing, *(column[used].tolist() for column in columns))))


def as_it_goes(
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


def prices(problem: Problem, form: Formulation, duals: Floats | None) -> tuple[Floats, Floats]:
    """The worth of a bit in each pool, and of a bit for each demand, from the relaxation's duals.

    Where there was no time for them, every demand is worth its weight and every pool half.
    """
    mission = problem.mission
    weights = mission.weights / mission.weights.max()
    pool_prices = np.zeros(problem.opening.pools.shape)
    if duals is None or (not mission.stored and len(form.goals.gains) == 1):
        return pool_prices + 0.5 * mission.stored, weights
    if form.pools is not None:
        np.maximum.at(pool_prices.reshape(-1), form.pools.row_pool, duals[form.pools.rows])
    return pool_prices, duals[form.goals.delivery_rows]
