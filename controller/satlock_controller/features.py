"""What the coordinated policy sees: each option's exact gain now, and what lies ahead of it.

The network has one row of inputs per aim, which is a satellite pointed at a target. All inputs
are amounts of key, so a network without biases scales with them.
"""

from typing import NamedTuple

import numpy as np

from satlock_controller.board import (
    Board,
    all_free,
    descending,
    expected_bits,
    fits,
    take,
)
from satlock_controller.kernels import routine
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
"""Expected worth in each of the next HORIZON slots, given the present sky."""
INPUTS = HORIZON * len(FIELDS)
_WIDTH = len(FIELDS)


class Appraisal(NamedTuple):
    options: Ints
    """Those worth considering in the slot."""
    gains: Floats
    """Each one's worth now, after handover charges."""
    aims: Ints
    """[options, 2] The aim of each of its satellites, or NONE."""
    aimed: Ints
    """[aims, 2] Each aim's satellite and target."""
    scale: float
    """The largest gain, which is the unit of the network's inputs and estimates."""


@routine
def gains_now(
    board: Board, slot: int, clear: Floats, available: Bools, worth: Floats, pointing: Ints
) -> tuple[Ints, Floats]:
    """The slot's options that would gain anything, and their gains, as the scorer has them."""
    first, end = board.slot_start[slot], board.slot_start[slot + 1]
    largest = np.zeros(board.satellite_count)
    for option in range(first, end):
        bits = expected_bits(board, option, clear, available)
        for satellite in board.satellites[option]:
            if satellite != NONE:
                largest[satellite] = max(largest[satellite], bits)
    options, gains = np.empty(end - first, np.int64), np.empty(end - first)
    count = 0
    for option in range(first, end):
        net = bits = expected_bits(board, option, clear, available)
        for satellite in board.satellites[option]:
            if satellite != NONE and pointing[satellite] not in (NONE, board.target[option]):
                net -= board.handover_loss * (bits if board.stored else largest[satellite])
        if net > 0 and board.undominated[option]:
            options[count], gains[count] = option, net * _worth_of(board, option, worth)
            count += 1
    return options[:count], gains[:count]


@routine
def appraise(
    board: Board, slot: int, clear: Floats, available: Bools, worth: Floats, pointing: Ints
) -> Appraisal:
    """`worth` is the value of a bit: [satellites, stations] if stored, else [1, demands]."""
    options, gains = gains_now(board, slot, clear, available, worth, pointing)
    aims = np.full((len(options), 2), NONE)
    aimed = np.empty((2 * len(options), 2), np.int64)
    latest = np.full(board.satellite_count, NONE)
    count = 0
    scale = 0.0
    for index, option in enumerate(options):
        scale = max(scale, gains[index])
        for side in range(2):
            satellite = board.satellites[option, side]
            if satellite == NONE:
                continue
            # A slot's options come target by target, so a satellite's latest aim is the only match.
            if latest[satellite] == NONE or aimed[latest[satellite], 1] != board.target[option]:
                latest[satellite] = count
                aimed[count, 0], aimed[count, 1] = satellite, board.target[option]
                count += 1
            aims[index, side] = latest[satellite]
    return Appraisal(options, gains, aims, aimed[:count], scale)


@routine
def network_inputs(
    board: Board, slot: int, clear: Floats, available: Bools, worth: Floats, appraisal: Appraisal
) -> np.ndarray:
    """[aims, INPUTS] as float32."""
    aimed, scale = appraisal.aimed, appraisal.scale
    inputs = np.zeros((len(aimed), INPUTS), np.float32)
    for ahead in range(HORIZON if len(aimed) else 0):
        if slot + ahead + 1 < len(board.slot_start) - 1:
            later, values = _expected(board, slot, ahead + 1, clear, available, worth, scale)
            _describe(board, later, values, worth, scale, aimed, inputs, ahead * _WIDTH)
    return inputs


@routine
def q_values(appraisal: Appraisal, outputs: np.ndarray) -> Floats:
    """Each option's gain now, plus the network's estimate [aims, 1] for each of its satellites."""
    values = appraisal.gains.copy()
    for index in range(len(values)):
        for aim in appraisal.aims[index]:
            if aim != NONE:
                # An idle satellite is free to go anywhere, so an aim can only cost.
                values[index] += min(outputs[aim, 0], 0.0) * appraisal.scale
    return values


@routine
def _worth_of(board: Board, option: int, worth: Floats) -> float:
    row = board.satellites[option, 0] if board.stored else 0
    return worth[row, board.target[option]]  # type: ignore[no-any-return]


@routine
def _expected(
    board: Board,
    slot: int,
    ahead: int,
    clear: Floats,
    available: Bools,
    worth: Floats,
    scale: float,
) -> tuple[Ints, Floats]:
    """A later slot's options and their expected worth given the present sky, best first."""
    chance = np.empty(len(clear))
    for station in range(len(clear)):
        memory = board.persistence[station] ** ahead
        usual = board.clear_chance[slot + ahead, station]
        chance[station] = memory * clear[station] + (1 - memory) * usual
    first, end = board.slot_start[slot + ahead], board.slot_start[slot + ahead + 1]
    values = np.zeros(end - first)
    for option in range(first, end):
        if board.undominated[option]:
            bits = expected_bits(board, option, chance, available)
            values[option - first] = bits * _worth_of(board, option, worth) / scale
    options = descending(values)
    ranked = np.empty(len(options))
    for place in range(len(options)):
        ranked[place] = values[options[place]]
        options[place] += first
    return options, ranked


@routine
def _uses(board: Board, option: int, satellite: int) -> bool:
    return satellite in (board.satellites[option, 0], board.satellites[option, 1])


@routine
def _greedy(board: Board, options: Ints, values: Floats) -> tuple[Ints, Floats, Floats]:
    """Pack best first. Returns each satellite's place in `options`, and for each target what it
    gets and the best that the satellites left idle could give it.
    """
    room = all_free(board)
    packed = np.full(board.satellite_count, NONE)
    got, spare = np.zeros(len(board.target_room)), np.zeros(len(board.target_room))
    for place, option in enumerate(options):
        if fits(board, room, option):
            take(board, room, option, 1)
            got[board.target[option]] += values[place]
            for satellite in board.satellites[option]:
                if satellite != NONE:
                    packed[satellite] = place
    for place, option in enumerate(options):
        first, second = board.satellites[option, 0], board.satellites[option, 1]
        if packed[first] == NONE and (second == NONE or packed[second] == NONE):
            spare[board.target[option]] = max(spare[board.target[option]], values[place])
    return packed, got, spare


@routine
def _describe(
    board: Board,
    options: Ints,
    values: Floats,
    worth: Floats,
    scale: float,
    aimed: Ints,
    inputs: np.ndarray,
    column: int,
) -> None:
    """Write each aim's FIELDS for one later slot, whose options come best first."""
    packed, got, spare = _greedy(board, options, values)
    counted_for = np.full(len(board.target_room), NONE)
    without = np.empty(len(board.target_room))
    for aim in range(len(aimed)):
        satellite, target = aimed[aim, 0], aimed[aim, 1]
        same = other = others = same_if_clear = other_if_clear = 0.0
        other_target = target
        without[:] = 0.0
        for place, option in enumerate(options):
            served, value = board.target[option], values[place]
            if not _uses(board, option, satellite):
                without[served] = max(without[served], value)
            elif counted_for[served] != aim:
                counted_for[served] = aim
                if_clear = board.bits[option] * _worth_of(board, option, worth) / scale
                if served == target:
                    same, same_if_clear = value, if_clear
                    continue
                others += value
                if other == 0:
                    other, other_if_clear, other_target = value, if_clear, served
        if other == 0:  # with nowhere else to go, the satellite cannot be handed over
            continue
        place = packed[satellite]
        packed_target = NONE if place == NONE else board.target[options[place]]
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
