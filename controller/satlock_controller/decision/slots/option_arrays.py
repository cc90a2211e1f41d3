"""The plan as the compiled kernels see it, and the bookkeeping of who is taken in a slot."""

from typing import NamedTuple

import numpy as np

from satlock_controller.decision.kernels import routine
from satlock_core.arrays import NONE, Bools, Floats, Ints
from satlock_core.plan.plan import Plan


class OptionArrays(NamedTuple):
    """The option table's arrays, with the rules and the outlook."""

    slot_start: Ints
    target: Ints
    satellites: Ints
    stations: Ints
    bits: Floats
    undominated: Bools
    terminals: Ints
    target_room: Ints
    """[targets] How many options each target takes in one slot."""
    account_row: Ints
    """[satellites] Each satellite's row of the prices."""
    clear_chance: Floats
    persistence: Floats
    levels: Floats
    flicker: float
    spell_persistence: float
    satellite_count: int
    handover_loss: float
    charges_largest_option: bool


class Room(NamedTuple):
    """How many more options each satellite, station and target can take."""

    satellite: Ints
    station: Ints
    target: Ints


def option_arrays(plan: Plan) -> OptionArrays:
    mission, table = plan.mission, plan.mission.options
    terminals = np.array(mission.terminals, dtype=np.int64)
    return OptionArrays(
        slot_start=table.slot_start,
        target=table.target,
        satellites=table.satellites,
        stations=table.stations,
        bits=table.bits,
        undominated=table.undominated,
        terminals=terminals,
        target_room=mission.relay.target_room,
        account_row=mission.relay.account_row,
        clear_chance=plan.outlook.clear_chance,
        persistence=plan.outlook.persistence,
        levels=np.ascontiguousarray(plan.outlook.levels, float),
        flicker=float(plan.outlook.flicker),
        spell_persistence=float(plan.outlook.spell_persistence),
        satellite_count=len(mission.satellites),
        handover_loss=float(mission.rules.handover_loss),
        charges_largest_option=mission.relay.charges_largest_option,
    )


@routine
def all_free(arrays: OptionArrays) -> Room:
    satellite = np.ones(arrays.satellite_count, np.int64)
    return Room(satellite, arrays.terminals.copy(), arrays.target_room.copy())


@routine
def fits(arrays: OptionArrays, room: Room, option: int) -> bool:
    free = room.target[arrays.target[option]] > 0
    for side in range(2):
        satellite, station = arrays.satellites[option, side], arrays.stations[option, side]
        free &= satellite == NONE or room.satellite[satellite] > 0
        free &= station == NONE or room.station[station] > 0
    return free  # type: ignore[no-any-return]


@routine
def take(arrays: OptionArrays, room: Room, option: int, count: int) -> None:
    """Take what an option needs with a `count` of 1, or give it back with -1."""
    room.target[arrays.target[option]] -= count
    for side in range(2):
        if arrays.satellites[option, side] != NONE:
            room.satellite[arrays.satellites[option, side]] -= count
        if arrays.stations[option, side] != NONE:
            room.station[arrays.stations[option, side]] -= count


@routine
def expected_bits(arrays: OptionArrays, option: int, clear: Floats, available: Bools) -> float:
    """Return an option's bits times its stations' chance of clear sky, or 0 if a link is out."""
    bits: float = arrays.bits[option]
    for side in range(2):
        station, satellite = arrays.stations[option, side], arrays.satellites[option, side]
        if satellite == NONE:
            satellite = arrays.satellites[option, 0]
        if station != NONE:
            bits *= clear[station] * available[satellite, station]
    return bits


@routine
def descending(values: Floats) -> Ints:
    """Return the positions of the positive values, largest first. Ties keep their order.

    It is a Shell sort, because numba's own sorts take seconds to compile.
    """
    order = np.empty(len(values), np.int64)
    count = 0
    for position in range(len(values)):
        if values[position] > 0:
            order[count] = position
            count += 1
    stride = 1
    while stride < count // 3:
        stride = 3 * stride + 1
    while stride:
        for start in range(stride, count):
            moving, place = order[start], start
            while place >= stride:
                other = order[place - stride]
                if (values[other], moving) > (values[moving], other):
                    break
                order[place] = other
                place -= stride
            order[place] = moving
        stride //= 3
    return order[:count]
