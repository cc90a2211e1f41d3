"""What the coordinated policy sees: each option's exact gain now, and what lies ahead of it.

The network has one row of inputs per aim, which is a satellite pointed at a target. All inputs
are amounts of key, so a network without biases scales with them.
"""

from typing import NamedTuple

import numpy as np

from satlock_controller.decision.belief import clear_given
from satlock_controller.decision.kernels import routine
from satlock_controller.decision.slots.option_arrays import (
    OptionArrays,
    all_free,
    descending,
    expected_bits,
    fits,
    take,
)
from satlock_core.arrays import NONE, Bools, Floats, Ints

HORIZON = 2
FIELDS = (
    "same",  # the satellite's best on this target
    "other",  # its best on another target
    "others",  # its best on each of the other targets, added up
    "packed_same",  # what a greedy packing gives it, if that is this target
    "packed_other",  # ... or if it is another
    "same_without",  # the best on this target without this satellite
    "other_without",  # the best on that other target without this satellite
    "same_packed_away",  # what the packing gives this target through other satellites
    "other_packed_away",  # likewise for the other target
    "packed_spare",  # the best on its packed target from satellites that the packing left idle
    "same_if_clear",
    "other_if_clear",
)
"""An aim's inputs for each of the next HORIZON slots, as expected worth given the present sky."""
INPUTS = HORIZON * len(FIELDS)
_WIDTH = len(FIELDS)
_LEAST_SCALE = 1e-18  # in a smaller unit, a later slot's key could overflow a float32


class Candidates(NamedTuple):
    options: Ints
    """The options that are worth considering in the slot."""
    gains: Floats
    """Each option's worth now, after handover charges."""
    aims: Ints
    """[options, 2] The aim of each of an option's satellites, or NONE."""
    aimed: Ints
    """[aims, 2] Each aim's satellite and target."""
    scale: float
    """The largest gain, which is the unit of the network's inputs and estimates."""


@routine
def gains_now(
    arrays: OptionArrays, slot: int, clear: Floats, available: Bools, worth: Floats, pointing: Ints
) -> tuple[Ints, Floats]:
    """Return the slot's options that would yield key, and their gains as the scorer has them."""
    first, end = arrays.slot_start[slot], arrays.slot_start[slot + 1]
    largest = np.zeros(arrays.satellite_count)
    for option in range(first, end):
        bits = expected_bits(arrays, option, clear, available)
        for satellite in arrays.satellites[option]:
            if satellite != NONE:
                largest[satellite] = max(largest[satellite], bits)
    options, gains = np.empty(end - first, np.int64), np.empty(end - first)
    count = 0
    for option in range(first, end):
        net = bits = expected_bits(arrays, option, clear, available)
        for satellite in arrays.satellites[option]:
            if satellite != NONE and pointing[satellite] not in (NONE, arrays.target[option]):
                basis = largest[satellite] if arrays.charges_largest_option else bits
                net -= arrays.handover_loss * basis
        if net > 0 and arrays.undominated[option]:
            options[count], gains[count] = option, net * _worth_of(arrays, option, worth)
            count += 1
    return options[:count], gains[:count]


@routine
def find_candidates(
    arrays: OptionArrays, slot: int, clear: Floats, available: Bools, worth: Floats, pointing: Ints
) -> Candidates:
    """Return the slot's candidates and their aims.

    There are none if no option's key has a price, as when only stations that no demand names are in
    sight. Such a slot has nothing to choose, and no gain to measure the later ones by.

    `worth` is the value of a bit: [satellites, stations] if stored, else [1, demands].
    """
    options, gains = gains_now(arrays, slot, clear, available, worth, pointing)
    aims = np.full((len(options), 2), NONE)
    aimed = np.empty((2 * len(options), 2), np.int64)
    latest = np.full(arrays.satellite_count, NONE)
    count = 0
    scale = 0.0
    for index, option in enumerate(options):
        scale = max(scale, gains[index])
        for side in range(2):
            satellite = arrays.satellites[option, side]
            if satellite == NONE:
                continue
            # A slot's options come target by target, so a satellite's latest aim is the only match.
            if latest[satellite] == NONE or aimed[latest[satellite], 1] != arrays.target[option]:
                latest[satellite] = count
                aimed[count, 0], aimed[count, 1] = satellite, arrays.target[option]
                count += 1
            aims[index, side] = latest[satellite]
    if scale == 0:
        return Candidates(options[:0], gains[:0], aims[:0], aimed[:0], _LEAST_SCALE)
    return Candidates(options, gains, aims, aimed[:count], max(scale, _LEAST_SCALE))


@routine
def network_inputs(
    arrays: OptionArrays,
    slot: int,
    clear: Floats,
    available: Bools,
    worth: Floats,
    candidates: Candidates,
) -> np.ndarray:
    """Return the network's inputs [aims, INPUTS] as float32."""
    aimed, scale = candidates.aimed, candidates.scale
    inputs = np.zeros((len(aimed), INPUTS), np.float32)
    for ahead in range(HORIZON if len(aimed) else 0):
        if slot + ahead + 1 < len(arrays.slot_start) - 1:
            later, values = _expected(arrays, slot, ahead + 1, clear, available, worth, scale)
            _describe(arrays, later, values, worth, scale, aimed, inputs, ahead * _WIDTH)
    return inputs


@routine
def q_values(candidates: Candidates, outputs: np.ndarray) -> Floats:
    """Return each option's gain now, plus the network's estimate [aims, 1] for each of its aims."""
    values = candidates.gains.copy()
    for index in range(len(values)):
        for aim in candidates.aims[index]:
            if aim != NONE:
                # An idle satellite is free to go anywhere, so an aim can only cost.
                values[index] += min(outputs[aim, 0], 0.0) * candidates.scale
    return values


@routine
def _worth_of(arrays: OptionArrays, option: int, worth: Floats) -> float:
    row = arrays.account_row[arrays.satellites[option, 0]]
    return worth[row, arrays.target[option]]  # type: ignore[no-any-return]


@routine
def _expected(
    arrays: OptionArrays,
    slot: int,
    ahead: int,
    clear: Floats,
    available: Bools,
    worth: Floats,
    scale: float,
) -> tuple[Ints, Floats]:
    """Return a later slot's options and their expected worth given the present sky, best first."""
    chance = np.empty(len(clear))
    for station in range(len(clear)):
        chance[station] = clear_given(arrays, station, clear[station], slot, slot + ahead)
    first, end = arrays.slot_start[slot + ahead], arrays.slot_start[slot + ahead + 1]
    values = np.zeros(end - first)
    for option in range(first, end):
        if arrays.undominated[option]:
            bits = expected_bits(arrays, option, chance, available)
            values[option - first] = bits * _worth_of(arrays, option, worth) / scale
    options = descending(values)
    ranked = np.empty(len(options))
    for place in range(len(options)):
        ranked[place] = values[options[place]]
        options[place] += first
    return options, ranked


@routine
def _uses(arrays: OptionArrays, option: int, satellite: int) -> bool:
    return satellite in (arrays.satellites[option, 0], arrays.satellites[option, 1])


@routine
def _greedy(arrays: OptionArrays, options: Ints, values: Floats) -> tuple[Ints, Floats, Floats]:
    """Pack the options best first.

    Return each satellite's place in `options`, and for each target what it gets and the best that
    the satellites left idle could give it.
    """
    room = all_free(arrays)
    packed = np.full(arrays.satellite_count, NONE)
    got, spare = np.zeros(len(arrays.target_room)), np.zeros(len(arrays.target_room))
    for place, option in enumerate(options):
        if fits(arrays, room, option):
            take(arrays, room, option, 1)
            got[arrays.target[option]] += values[place]
            for satellite in arrays.satellites[option]:
                if satellite != NONE:
                    packed[satellite] = place
    for place, option in enumerate(options):
        first, second = arrays.satellites[option, 0], arrays.satellites[option, 1]
        if packed[first] == NONE and (second == NONE or packed[second] == NONE):
            spare[arrays.target[option]] = max(spare[arrays.target[option]], values[place])
    return packed, got, spare


@routine
def _describe(
    arrays: OptionArrays,
    options: Ints,
    values: Floats,
    worth: Floats,
    scale: float,
    aimed: Ints,
    inputs: np.ndarray,
    column: int,
) -> None:
    """Write each aim's FIELDS for one later slot, whose options come best first."""
    packed, got, spare = _greedy(arrays, options, values)
    counted_for = np.full(len(arrays.target_room), NONE)
    without = np.empty(len(arrays.target_room))
    for aim in range(len(aimed)):
        satellite, target = aimed[aim, 0], aimed[aim, 1]
        same = other = others = same_if_clear = other_if_clear = 0.0
        other_target = target
        without[:] = 0.0
        for place, option in enumerate(options):
            served, value = arrays.target[option], values[place]
            if not _uses(arrays, option, satellite):
                without[served] = max(without[served], value)
            elif counted_for[served] != aim:
                counted_for[served] = aim
                if_clear = arrays.bits[option] * _worth_of(arrays, option, worth) / scale
                if served == target:
                    same, same_if_clear = value, if_clear
                    continue
                others += value
                if other == 0:
                    other, other_if_clear, other_target = value, if_clear, served
        if other == 0:  # with nowhere else to go, the satellite cannot be handed over
            continue
        place = packed[satellite]
        packed_target = NONE if place == NONE else arrays.target[options[place]]
        packed_value = 0.0 if place == NONE else values[place]
        packed_same = packed_value * (packed_target == target)
        row = (
            same,
            other,
            others,
            packed_same,
            packed_value - packed_same,
            without[target],
            without[other_target],
            got[target] - packed_same,
            got[other_target] - packed_value * (packed_target == other_target),
            0.0 if place == NONE else spare[packed_target],
            same_if_clear,
            other_if_clear,
        )
        for field in range(_WIDTH):
            inputs[aim, column + field] = row[field]
