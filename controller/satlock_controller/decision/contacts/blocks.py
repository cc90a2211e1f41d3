"""What each contact's block should hold, from the sky that was seen."""

import numpy as np

from satlock_controller.decision.contacts.guard import END, SATELLITE, START, STATION
from satlock_controller.decision.contacts.pass_arrays import PassArrays, Tick, pass_at
from satlock_controller.decision.kernels import kernel
from satlock_core.arrays import NONE, Floats, Ints
from satlock_core.contacts.block_key import COUNTS, KeyProtocol, block_key


@kernel
def key_of(protocol: KeyProtocol, counts: Floats) -> float:
    """A kernel of its own, so that the formula is compiled once."""
    return float(np.floor(block_key(protocol, counts)))


@kernel
def collect(
    arrays: PassArrays,
    protocol: KeyProtocol,
    tick: Tick,
    before: Ints,
    locked_before_ms: Ints,
    counts_before: Floats,
    after: Ints,
) -> tuple[Ints, Floats, Floats]:
    """For each contact `after`: when it locks, and its counts and key with this slot in them.

    Where the reading is stale, the slot counts by its chance of clear sky.
    """
    locked_ms = np.empty(len(after), np.int64)
    counts, key_bits = np.zeros((len(after), COUNTS)), np.zeros(len(after))
    for row in range(len(after)):
        satellite, station, start_ms = after[row, SATELLITE], after[row, STATION], after[row, START]
        locked_ms[row] = start_ms + arrays.setup_slots[station] * arrays.slot_ms
        for old in range(len(before)):
            same = before[old, SATELLITE] == satellite and before[old, STATION] == station
            if same and before[old, START] == start_ms:
                locked_ms[row] = locked_before_ms[old]
                for k in range(COUNTS):
                    counts[row, k] = counts_before[old, k]
        if tick.clear[station] == 0:
            regained_ms = tick.now_ms + (1 + arrays.reacquire_slots) * arrays.slot_ms
            locked_ms[row] = max(locked_ms[row], regained_ms)
        p = pass_at(arrays, tick, satellite, station, start_ms)
        if p != NONE and tick.slot >= arrays.first[p]:
            until_ms = min(after[row, END], tick.now_ms + arrays.slot_ms)
            share = max(0, until_ms - max(locked_ms[row], tick.now_ms)) / arrays.slot_ms
            share *= tick.clear[station]
            for k in range(COUNTS):
                counts[row, k] += share * arrays.counts[arrays.row_of_slot_0[p] + tick.slot, k]
        if counts[row, 0] > 0:
            key_bits[row] = key_of(protocol, counts[row])
    return locked_ms, counts, key_bits
