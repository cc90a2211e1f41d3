"""Weighted set packing: the compatible options with the highest sum of values."""

import numpy as np

from satlock_controller.decision.kernels import routine
from satlock_controller.decision.slots.option_arrays import (
    OptionArrays,
    Room,
    all_free,
    descending,
    fits,
    take,
)
from satlock_core.arrays import NONE, Bools, Floats, Ints

NODE_CAP = 4000
"""The most branch-and-bound nodes in a slot, shared among its independent groups of options."""


@routine
def pack(arrays: OptionArrays, options: Ints, values: Floats, node_cap: int) -> tuple[Bools, bool]:
    """Return which of the options to take, and whether the node cap cut the search short.

    The answer is never worse than the greedy one, and is the best if the cap was not hit.
    """
    order = descending(values)
    group = _groups(arrays, options, order)
    room = all_free(arrays)
    picked = np.zeros(len(options), np.bool_)
    members = np.empty(len(order), np.int64)
    capped = False
    unsearched = len(order)
    for leader in range(len(order)):
        if group[leader] != leader:
            continue
        count = 0
        for place in range(leader, len(order)):
            if group[place] == leader:
                members[count] = order[place]
                count += 1
        share = node_cap * count // unsearched
        nodes = _search(arrays, room, options, values, members[:count], share, picked)
        capped |= nodes > share
        node_cap -= min(nodes, share)
        unsearched -= count
    return picked, capped


@routine
def _groups(arrays: OptionArrays, options: Ints, order: Ints) -> Ints:
    """Return for each place in `order` the first place that it competes with, at any remove."""
    group = np.arange(len(order))
    stations_from = arrays.satellite_count
    targets_from = stations_from + len(arrays.terminals)
    last_user = np.full(targets_from + len(arrays.target_room), NONE)
    for place in range(len(order)):
        option = options[order[place]]
        _unite(group, last_user, targets_from + arrays.target[option], place)
        for side in range(2):
            satellite, station = arrays.satellites[option, side], arrays.stations[option, side]
            if satellite != NONE:
                _unite(group, last_user, satellite, place)
            if station != NONE and arrays.terminals[station] < arrays.satellite_count:
                _unite(group, last_user, stations_from + station, place)
    for place in range(len(order)):
        group[place] = group[group[place]]
    return group


@routine
def _unite(group: Ints, last_user: Ints, resource: int, place: int) -> None:
    other = last_user[resource]
    last_user[resource] = place
    if other == NONE:
        return
    while group[other] != other:
        other = group[other]
    while group[place] != place:
        place = group[place]
    group[max(other, place)] = min(other, place)


@routine
def _search(
    arrays: OptionArrays,
    room: Room,
    options: Ints,
    values: Floats,
    members: Ints,
    cap: int,
    picked: Bools,
) -> int:
    """Search `members` depth first and best first, so that the first leaf is the greedy answer.

    It marks the best set in `picked`, and returns the nodes used, which are more than `cap` if it
    gave up.
    """
    if len(members) == 1:
        picked[members[0]] = True
        return 0
    prices = _satellite_prices(arrays, room, options, values, members)
    by_satellite, by_target = np.zeros(arrays.satellite_count), np.zeros(len(arrays.target_room))
    path = np.empty(len(members), np.int64)
    sums = np.zeros(len(members) + 1)
    depth = place = nodes = 0
    best = 0.0
    while nodes <= cap:
        while place < len(members) and not fits(arrays, room, options[members[place]]):
            place += 1
        descend = place < len(members)
        if descend and best > 0:
            nodes += 1
            rest = members[place:]
            most = _upper_bound(
                arrays, room, options, values, rest, prices, by_satellite, by_target
            )
            descend = sums[depth] + most > best * (1 + 1e-9)
        if descend:
            take(arrays, room, options[members[place]], 1)
            path[depth] = place
            sums[depth + 1] = sums[depth] + values[members[place]]
            depth += 1
        else:
            if sums[depth] > best:
                best = sums[depth]
                for member in members:
                    picked[member] = False
                for step in range(depth):
                    picked[members[path[step]]] = True
            if depth == 0:
                break
            depth -= 1
            place = path[depth]
            take(arrays, room, options[members[place]], -1)
        place += 1
    for step in range(depth):
        take(arrays, room, options[members[path[step]]], -1)
    return nodes


@routine
def _surplus(arrays: OptionArrays, option: int, value: float, prices: Floats) -> float:
    """Return an option's value, less the prices of its satellites."""
    for satellite in arrays.satellites[option]:
        if satellite != NONE:
            value -= prices[satellite]
    return value


@routine
def _upper_bound(
    arrays: OptionArrays,
    room: Room,
    options: Ints,
    values: Floats,
    rest: Ints,
    prices: Floats,
    by_satellite: Floats,
    by_target: Floats,
) -> float:
    """Return a limit on what the options that still fit can add, which holds for any prices.

    It is the price of each satellite that they could use, plus each target's best surplus.
    `by_satellite` and `by_target` are scratch space, zero before and after.
    """
    for member in rest:
        option = options[member]
        if fits(arrays, room, option):
            target = arrays.target[option]
            surplus = _surplus(arrays, option, values[member], prices)
            by_target[target] = max(by_target[target], surplus * room.target[target])
            for satellite in arrays.satellites[option]:
                if satellite != NONE:
                    by_satellite[satellite] = prices[satellite]
    most = 0.0
    for member in rest:
        option = options[member]
        most += by_target[arrays.target[option]]
        by_target[arrays.target[option]] = 0.0
        for satellite in arrays.satellites[option]:
            if satellite != NONE:
                most += by_satellite[satellite]
                by_satellite[satellite] = 0.0
    return most


@routine
def _satellite_prices(
    arrays: OptionArrays, room: Room, options: Ints, values: Floats, members: Ints
) -> Floats:
    """Return prices that make `_upper_bound` tight. Small groups do without.

    They come from subgradient steps: a satellite that several targets want gets dearer, and one
    that none wants gets cheaper.
    """
    prices = np.zeros(arrays.satellite_count)
    wanted = np.zeros(arrays.satellite_count, np.int64)
    favourite = np.full(len(arrays.target_room), NONE)
    surplus = np.zeros(len(arrays.target_room))
    step = 0.25 * values[members[0]]
    for _ in range(40 if len(members) > 8 else 0):
        favourite[:] = NONE
        surplus[:] = 0.0
        wanted[:] = 0
        for member in members:
            option = options[member]
            gain = _surplus(arrays, option, values[member], prices)
            if gain > surplus[arrays.target[option]]:
                surplus[arrays.target[option]], favourite[arrays.target[option]] = gain, option
        for target in range(len(favourite)):
            if favourite[target] != NONE:
                for satellite in arrays.satellites[favourite[target]]:
                    if satellite != NONE:
                        wanted[satellite] += room.target[target]
        for satellite in range(len(prices)):
            prices[satellite] = max(0.0, prices[satellite] + step * min(wanted[satellite] - 1, 2))
        step *= 0.88
    return prices
