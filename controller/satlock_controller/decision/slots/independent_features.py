"""What the paper's per-demand agents see, and what their actions mean."""

import numpy as np

from satlock_controller.decision.kernels import kernel
from satlock_controller.decision.slots.option_arrays import OptionArrays, expected_bits
from satlock_core.arrays import NONE, Bools, Floats, Ints

FIELDS = (
    "time",  # slot / slots
    "direct_rate",  # the best direct option under the present sky, in RATE_BITS
    "relay_rate",
    "skip_rate",  # always 0: the paper's rate for taking no path
    "source_clear",
    "destination_clear",
    "delivered",  # so far, in DELIVERED_BITS
    "handover",  # 1 if either best option would hand a satellite over
)
INPUTS = len(FIELDS)
ACTIONS = 3
SKIP, DIRECT, RELAY = range(ACTIONS)
RATE_BITS = 10e6
DELIVERED_BITS = 50e6


@kernel
def agent_inputs(
    arrays: OptionArrays,
    ends: Ints,
    slot: int,
    clear: Floats,
    available: Bools,
    pointing: Ints,
    delivered: Floats,
) -> tuple[np.ndarray, Ints]:
    """Return each demand's inputs [demands, INPUTS], and its option for each action or NONE."""
    offers = np.full((len(ends), ACTIONS), NONE)
    rates = np.zeros((len(ends), ACTIONS))
    for option in range(arrays.slot_start[slot], arrays.slot_start[slot + 1]):
        demand = arrays.target[option]
        action = DIRECT if arrays.satellites[option, 1] == NONE else RELAY
        rate = expected_bits(arrays, option, clear, available) / RATE_BITS
        if rate > rates[demand, action]:
            offers[demand, action], rates[demand, action] = option, rate
    inputs = np.zeros((len(ends), INPUTS), np.float32)
    for demand in range(len(ends)):
        handover = 0.0
        for option in offers[demand]:
            for side in range(0 if option == NONE else 2):
                satellite = arrays.satellites[option, side]
                if satellite != NONE and pointing[satellite] not in (NONE, demand):
                    handover = 1.0
        row = (
            slot / (len(arrays.slot_start) - 1),
            rates[demand, DIRECT],
            rates[demand, RELAY],
            rates[demand, SKIP],
            clear[ends[demand, 0]],
            clear[ends[demand, 1]],
            delivered[demand] / DELIVERED_BITS,
            handover,
        )
        for field in range(INPUTS):
            inputs[demand, field] = row[field]
    return inputs, offers


def requested_options(arrays: OptionArrays, offers: Ints, actions: Ints) -> Ints:
    """Return the options that the agents ask for, most bits first, which is who wins a conflict."""
    wanted = offers[np.arange(len(offers)), actions]
    wanted = wanted[wanted != NONE]
    return np.asarray(wanted[np.argsort(-arrays.bits[wanted], kind="stable")])
