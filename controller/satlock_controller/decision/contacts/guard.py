"""The guard: whatever a policy proposes, only contacts that keep the rules get out."""

import numpy as np

from satlock_controller.decision.contacts.pass_arrays import PassArrays, Tick, pass_at, time_ms
from satlock_controller.decision.kernels import kernel, routine
from satlock_core.arrays import NONE, Ints

SATELLITE, STATION, START, END = range(4)
"""The columns of a timetable: an array with a row for each contact, and times in UTC ms."""


@kernel
def guard(arrays: PassArrays, tick: Tick, before: Ints, proposed: Ints) -> Ints:
    """From the timetable in force and a proposed one, the next.

    Silent satellites keep what they have. Then each proposed contact in turn is kept if it is legal
    and still fits. One in progress is shortened if its pass or the longest contact ends sooner.
    """
    kept, count = np.empty((len(before) + len(proposed), 4), np.int64), 0
    for row in range(len(before)):
        if tick.silent[before[row, SATELLITE]]:
            for column in range(4):
                kept[count, column] = before[row, column]
            count += 1
    for row in range(len(proposed)):
        for column in range(4):
            kept[count, column] = proposed[row, column]
        kept[count, END] = _legal_end(arrays, tick, before, proposed[row])
        if kept[count, END] > tick.now_ms and _fits(arrays, kept[:count], kept[count]):
            count += 1
    return kept[:count]


@routine
def _legal_end(arrays: PassArrays, tick: Tick, before: Ints, contact: Ints) -> int:
    """The present, if the contact may not be flown."""
    satellite, station = contact[SATELLITE], contact[STATION]
    start_ms, end_ms = contact[START], contact[END]
    p = pass_at(arrays, tick, satellite, station, start_ms)
    if p == NONE or tick.silent[satellite] or not tick.available[satellite, station]:
        return tick.now_ms
    latest_ms = min(time_ms(arrays, arrays.end[p]), start_ms + arrays.longest_ms)
    ends_on_grid = (end_ms - arrays.start_ms) % arrays.slot_ms == 0
    if start_ms >= tick.now_ms:
        on_grid = ends_on_grid and (start_ms - arrays.start_ms) % arrays.slot_ms == 0
        return int(end_ms) if on_grid and start_ms < end_ms <= latest_ms else tick.now_ms
    for row in range(len(before)):
        same = before[row, SATELLITE] == satellite and before[row, STATION] == station
        if same and before[row, START] == start_ms and (ends_on_grid or before[row, END] == end_ms):
            return int(min(end_ms, latest_ms))
    return tick.now_ms


@routine
def _fits(arrays: PassArrays, kept: Ints, contact: Ints) -> bool:
    for row in range(len(kept)):
        if kept[row, START] >= contact[END] or kept[row, END] <= contact[START]:
            continue
        if kept[row, SATELLITE] == contact[SATELLITE]:
            return False
        if kept[row, STATION] == contact[STATION]:
            # A station is at its busiest as some contact starts.
            at_ms, taken = max(kept[row, START], contact[START]), 0
            for other in range(len(kept)):
                then = kept[other, START] <= at_ms < kept[other, END]
                taken += then and kept[other, STATION] == contact[STATION]
            if taken >= arrays.terminals[contact[STATION]]:
                return False
    return True
