"""The use that is served, as a linear goal."""

from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Floats, Ints, distinct
from satlock_core.mission.mission import Mission
from satlock_core.solving.linear_program import Builder


class Deliveries(NamedTuple):
    """Column `columns[n]` gives `bits[n]` to `demand[n]`, as `slot[n]` begins."""

    columns: Ints
    demand: Ints
    bits: Floats
    slot: Ints


def add_served(
    builder: Builder, mission: Mission, stock_bits: Floats, given: Deliveries, unit_bits: float
) -> tuple[Ints, Floats]:
    """The columns `served`, with their weights. From each delivery n to its demand's next:

    served_n + kept_n ≤ kept_n−1 + delivered_n          served_n ≤ use · (slot_n+1 − slot_n)
    """
    rate = mission.use_bits_per_slot / unit_bits
    users = np.flatnonzero(rate)
    in_time = (rate[given.demand] > 0) & (given.slot < mission.slots)
    given = Deliveries._make(part[in_time] for part in given)
    demand, slot = np.append(users, given.demand), np.append(0 * users, given.slot)
    first, span = distinct(demand, slot)
    demand, slot = demand[first], slot[first]
    carried = np.flatnonzero(np.diff(demand) == 0)
    end = np.full(len(slot), mission.slots)
    end[carried] = slot[carried + 1]

    served = builder.columns(rate[demand] * (end - slot))
    kept = builder.columns((rate[demand] * (mission.slots - end))[carried])
    rows = builder.rows(np.where(slot == 0, stock_bits[demand] / unit_bits, 0.0))
    builder.add(rows, served)
    builder.add(rows[carried], kept)
    builder.add(rows[carried + 1], kept, -1.0)
    builder.add(rows[span[len(users) :]], given.columns, -given.bits)
    return served, mission.weights[demand] / mission.weights.max()
