"""The guard: whatever a policy proposes, only choices that keep the rules get out."""

import numpy as np

from satlock_controller.decision.kernels import kernel, routine
from satlock_controller.decision.slots.option_arrays import (
    OptionArrays,
    all_free,
    expected_bits,
    fits,
    take,
)
from satlock_core.arrays import NONE, Bools, Floats, Ints


@routine
def admit(
    arrays: OptionArrays, slot: int, clear: Floats, available: Bools, proposed: Ints, pointing: Ints
) -> Ints:
    """Go through the proposal in order, keeping each option that is usable and still fits.

    Return them sorted, and set `pointing` to match.
    """
    first, end = arrays.slot_start[slot], arrays.slot_start[slot + 1]
    room = all_free(arrays)
    kept = np.zeros(end - first, np.bool_)
    for option in proposed:
        in_slot = first <= option < end
        if (
            in_slot
            and expected_bits(arrays, option, clear, available)
            and fits(arrays, room, option)
        ):
            take(arrays, room, option, 1)
            kept[option - first] = True
    pointing[:] = NONE
    chosen = np.empty(len(proposed), np.int64)
    count = 0
    for option in range(first, end):
        if kept[option - first]:
            chosen[count] = option
            count += 1
            for satellite in arrays.satellites[option]:
                if satellite != NONE:
                    pointing[satellite] = arrays.target[option]
    return chosen[:count]


guard = kernel(admit)
