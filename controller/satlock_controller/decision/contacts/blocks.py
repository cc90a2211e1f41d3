"""What each contact's block should hold, from the sky that was seen."""

import numpy as np

from satlock_controller.decision.contacts.pass_arrays import PassArrays, Tick, pass_at
from satlock_controller.decision.kernels import kernel
from satlock_core.arrays import NONE, Floats, Ints
from satlock_core.contacts.contact import UtcContacts
from satlock_core.contacts.link_model import LinkModel, key_of_block


@kernel
def key_of(model: LinkModel, counts: Floats) -> float:
    """Return a block's whole secret bits. As a kernel of its own, the formula is compiled once."""
    return float(np.floor(key_of_block(model, counts)))


@kernel
def collect(
    arrays: PassArrays,
    model: LinkModel,
    tick: Tick,
    before: UtcContacts,
    locked_before_ms: Ints,
    counts_before: Floats,
    after: UtcContacts,
) -> tuple[Ints, Floats, Floats]:
    """Return when each contact `after` locks, and its counts and key with this slot in them.

    Where the reading is stale, the slot counts by its chance of clear sky.
    """
    contacts, width = len(after.satellite), arrays.counts.shape[1]
    locked_ms = np.empty(contacts, np.int64)
    counts, key_bits = np.zeros((contacts, width)), np.zeros(contacts)
    for row in range(contacts):
        satellite, station, start_ms = after.satellite[row], after.station[row], after.start_ms[row]
        locked_ms[row] = start_ms + arrays.setup_slots[station] * arrays.slot_ms
        for old in range(len(before.satellite)):
            same = before.satellite[old] == satellite and before.station[old] == station
            if same and before.start_ms[old] == start_ms:
                locked_ms[row] = locked_before_ms[old]
                for k in range(width):
                    counts[row, k] = counts_before[old, k]
        if tick.clear[station] == 0:
            regained_ms = tick.now_ms + (1 + arrays.reacquire_slots) * arrays.slot_ms
            locked_ms[row] = max(locked_ms[row], regained_ms)
        p = pass_at(arrays, tick, satellite, station, start_ms)
        if p != NONE and tick.slot >= arrays.first[p]:
            until_ms = min(after.end_ms[row], tick.now_ms + arrays.slot_ms)
            share = max(0, until_ms - max(locked_ms[row], tick.now_ms)) / arrays.slot_ms
            share *= tick.clear[station]
            for k in range(width):
                counts[row, k] += share * arrays.counts[arrays.row_of_slot_0[p] + tick.slot, k]
        if counts[row, 0] > 0:
            key_bits[row] = key_of(model, counts[row])
    return locked_ms, counts, key_bits
