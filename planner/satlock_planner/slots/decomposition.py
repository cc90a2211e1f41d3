"""Stored relay as parts that plan alone, and the resources that they compete for.

A part is a satellite. One with many options is too slow to solve whole, so it is split into a part
for each group of stations that demands connect.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import NONE, Bools, Floats, Ints, distinct
from satlock_core.mission.mission import Mission
from satlock_core.solving.linear_program import Builder, relax
from satlock_planner.slots.problem import Problem
from satlock_planner.slots.satellite_subproblem import Downlinks

_SAMPLES, _MOST_DEMANDS, _MOST_COVERS = 1000, 100, 128
_WHOLE_OPTIONS = 60  # satellites with more than this on average are split


class Part(NamedTuple):
    own: slice
    """The place of the part's options among the decomposition's."""
    downlinks: Downlinks
    covers: Floats


@dataclass(frozen=True, eq=False)
class Decomposition:
    options: Ints
    """The options. If satellites are split, each is there twice: whole, and less a handover."""
    resources: Ints
    """[options, any number] The resources that each option needs, its station in its slot first."""
    room: Ints
    """[resources] How many options each resource takes."""
    price_ceiling: Floats
    """[resources] A price that no option would pay for each resource."""
    parts: list[Part]
    """The parts that have options."""
    idle_bits: float
    """The most that the parts without options can pair from their opening pools."""


def decompose(problem: Problem, options: Ints) -> Decomposition | None:
    """Return the parts, or None unless each one's worth follows simply from its closing pools."""
    mission, table = problem.mission, problem.mission.options
    if mission.is_coupled or mission.rules.pool_capacity_bits:
        return None
    if len(mission.demands) > _MOST_DEMANDS:
        return None
    options = options[np.isin(table.target[options], mission.ends)]
    split = len(options) > _WHOLE_OPTIONS * len(np.unique(table.satellites[options, 0]))
    group = _groups(mission) if split else np.zeros(len(mission.stations), np.int64)
    covers = [_covers(mission, group[mission.ends[:, 0]] == g) for g in range(group.max() + 1)]
    if max(map(len, covers)) > _MOST_COVERS:
        return None
    handed = np.repeat([False, True][: len(covers)], len(options))
    options = np.resize(options, len(handed))
    order = np.lexsort((group[table.target[options]], table.satellites[options, 0]))
    options, handed = options[order], handed[order]
    satellite, station = table.satellites[options, 0], table.target[options]
    slot, charge = table.slot[options], problem.worth.charges[options, 0]
    pointing = problem.pointing[satellite]
    turned = (slot == 0) & (pointing != NONE) & (pointing != station)
    bits = problem.worth.bits[options] - charge * (turned | handed)

    resources, room = _resources(mission, options, group, handed)
    price_ceiling = np.ones(len(room))
    highest = 1.001 * max(own.max() for own in covers)
    np.maximum.at(price_ceiling, resources, highest * bits[:, None])
    pools, parts = problem.opening.pools, []
    idle = np.array([(pools @ own.T).min(axis=1) for own in covers])
    first = distinct(satellite, group[station])[0]
    for own in map(slice, first, [*first[1:], len(options)]):
        s, g = satellite[own.start], group[station[own.start]]
        downlinks = Downlinks(station[own], slot[own], bits[own], charge[own], pools[s])
        parts.append(Part(own, downlinks, covers[g]))
        idle[g, s] = 0.0
    return Decomposition(options, resources, room, price_ceiling, parts, float(idle.sum()))


def _groups(mission: Mission) -> Ints:
    """Return a number [stations] that is the same for stations that demands join, at any remove."""
    lowest = np.arange(len(mission.stations))
    for ends in mission.ends:
        lowest[np.isin(lowest, lowest[ends])] = lowest[ends].min()
    group = np.zeros_like(lowest)
    group[mission.ends.ravel()] = np.unique(lowest[mission.ends.ravel()], return_inverse=True)[1]
    return group


def _resources(mission: Mission, options: Ints, group: Ints, handed: Bools) -> tuple[Ints, Ints]:
    """Return each option's resources, and each resource's room. In each slot t there are these:

    A station's terminals. For a split satellite, its time. And for each of its parts p, a start
    with no handover, which goes to a whole option of p in t or to any of another part's in t − 1.
    """
    table, stations, groups = mission.options, len(mission.stations), group.max() + 1
    slot, station = table.slot[options], table.target[options]
    width = stations + len(mission.satellites) * (groups + 1)
    keys = [slot * width + station]
    if groups > 1:
        time = slot * width + stations + table.satellites[options, 0] * (groups + 1)
        keys.append(time)
        for part in range(groups):
            start = time + 1 + part
            keys.append(
                np.where(group[station] == part, np.where(handed, NONE, start), start + width)
            )
    used, resources = np.unique(np.column_stack(keys), return_inverse=True)
    room = np.append(mission.terminals, np.ones(width - stations, np.int64))[used % width]
    room[used == NONE] = len(options)
    return resources.reshape(len(options), len(keys)), room


def _covers(mission: Mission, demands: Bools) -> Floats:
    """Return the duals [covers, stations] of pairing random pools for some of the demands.

    A missing cover only loosens a bound.
    """
    stations, ends = len(mission.stations), mission.ends[demands]
    builder = Builder()
    pools = np.random.default_rng(0).exponential(size=_SAMPLES * stations) ** 2
    paired = builder.columns(np.full(_SAMPLES * len(ends), 2 * pools.max()))
    drawn = builder.rows(pools).reshape(_SAMPLES, stations)[:, ends]
    builder.add(drawn.ravel(), np.repeat(paired, 2))
    weights = mission.weights[demands] / mission.weights.max()
    solved = relax(builder.build(), np.tile(weights, _SAMPLES))
    assert solved is not None
    covers = np.unique(solved.prices.reshape(_SAMPLES, stations).round(9), axis=0)
    # The solver's tolerance must not leave a demand uncovered.
    lacking = np.maximum(0, weights - covers[:, ends].sum(axis=2)).max(axis=1)
    whole: Floats = (covers + lacking[:, None]) * mission.weights.max()
    return whole
