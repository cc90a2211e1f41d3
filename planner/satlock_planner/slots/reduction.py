"""Making a problem smaller before it is solved: fewer options, in independent parts."""

import numpy as np

from satlock_core.arrays import NONE, Ints
from satlock_planner.slots.problem import Problem

_PART_OPTIONS = 2000
"""The size up to which small parts are bundled, since each solve has a fixed cost."""


def useful_options(problem: Problem) -> Ints:
    """Return the options to which some best schedule keeps."""
    mission, table = problem.mission, problem.mission.options
    wanted = np.isin(table.stations[:, 0], mission.ends)
    return np.flatnonzero(table.undominated & wanted & (problem.worth.bits > 0))


def independent_parts(problem: Problem, options: Ints) -> list[Ints]:
    """Return sets of live options that can be chosen without regard to each other, largest first.

    Minimums, max-min and supply tie the whole window together, so they leave one part.
    """
    mission, table = problem.mission, problem.mission.options
    if mission.is_coupled or len(options) <= _PART_OPTIONS:
        return [options]
    from scipy.sparse import coo_array, csgraph  # slow to import, and small problems do without

    # Join each option to what it takes: a demand, scarce stations, and its satellites both in
    # its slot and in the next, where a handover would be charged.
    slot = table.slot[options, None]
    satellites, stations = table.satellites[options], table.stations[options]
    scarce = np.array(mission.terminals)[stations] < len(mission.satellites)
    taken = [
        (table.target[options, None], slot, 0),
        (np.where(scarce, stations, NONE), slot, 1),
        (satellites, slot, 2),
        (satellites, slot + 1, 2),
    ]
    keys = np.hstack(
        [
            np.where(who == NONE, NONE, (who * (mission.slots + 1) + when) * 3 + kind)
            for who, when, kind in taken
        ]
    )
    option, place = np.nonzero(keys != NONE)
    things, thing = np.unique(keys[option, place], return_inverse=True)
    size = len(options) + len(things)
    graph = coo_array((np.ones(len(option)), (option, len(options) + thing)), shape=(size, size))
    part = csgraph.connected_components(graph, directed=False)[1][: len(options)]
    sizes = np.bincount(part)
    bundle = ((np.cumsum(sizes) - sizes) // _PART_OPTIONS)[part]
    return sorted((options[bundle == b] for b in np.unique(bundle)), key=len, reverse=True)
