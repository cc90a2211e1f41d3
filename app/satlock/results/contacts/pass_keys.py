"""The most key that one contact could get from a pass."""

import numpy as np

from satlock_core.arrays import Bools
from satlock_core.contacts.mission import ContactMission, best_block_bits
from satlock_core.contacts.scoring import collecting


def best_key(mission: ContactMission, p: int, sky: Bools, taken: Bools | None = None) -> float:
    """`taken` marks the slots, from the pass's earliest start to its end, that it must avoid."""
    passes, rules = mission.passes, mission.contact_rules
    station, earliest = passes.station[p], mission.earliest_start[p]
    setup = rules.setup_slots[station]
    slots = np.arange(earliest + setup, passes.end[p])
    counts = passes.counts[passes.row_of_slot_0[p] + slots]
    counts = counts * collecting(mission, sky, np.full(len(slots), station), slots)[:, None]
    return best_block_bits(rules, setup, counts, taken)
