"""The most key that one contact could get from a pass."""

import numpy as np

from satlock_core.arrays import Bools
from satlock_core.contacts.block_key import COUNTS, block_key
from satlock_core.contacts.mission import ContactMission
from satlock_core.contacts.scoring import collecting


def best_key(mission: ContactMission, p: int, sky: Bools, taken: Bools | None = None) -> float:
    """`taken` marks the slots, from the pass's earliest start to its end, that it must avoid."""
    passes, rules = mission.passes, mission.contact_rules
    station, earliest = passes.station[p], mission.earliest_start[p]
    setup = rules.setup_slots[station]
    slots = np.arange(earliest + setup, passes.end[p])
    counts = passes.counts[passes.row_of_slot_0[p] + slots]
    counts = counts * collecting(mission, sky, np.full(len(slots), station), slots)[:, None]
    sums = np.concatenate([np.zeros((1, COUNTS)), np.cumsum(counts, axis=0)])
    first, end = np.triu_indices(len(sums), 1)
    fits = end - first + setup <= (rules.longest_slots or np.inf)
    if taken is not None and len(slots):
        taken_before = np.append(0, np.cumsum(taken))
        fits &= taken_before[end + setup] == taken_before[first]
    keys = block_key(rules.protocol, (sums[end[fits]] - sums[first[fits]]).T)
    return float(np.floor(keys.max(initial=0)))
