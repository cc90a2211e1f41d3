"""Using the time that a schedule leaves free. Its key waits for the next plan."""

import numpy as np

from satlock_core.arrays import Ints
from satlock_planner.contacts.formulation import IntervalProgram


def keep_collecting(whole: IntervalProgram, chosen: Ints) -> Ints:
    """Start each chosen interval sooner or end it later where that yields more. Then add any that
    fit, from the best pass down.
    """
    intervals, lines = whole.intervals, (whole.satellites, whole.stations)
    rooms = [line.room.copy() for line in lines]

    def take(interval: int, places: int) -> None:
        for line, room in zip(lines, rooms, strict=True):
            room[line.start[interval] : line.end[interval]] -= places

    def take_best(among: Ints) -> list[int]:
        for line, room in zip(lines, rooms, strict=True):
            if not len(among):
                return []
            start, end = line.start[among], line.end[among]
            first = start.min()
            full = np.append(0, np.cumsum(room[first : end.max()] < 1))
            among = among[full[start - first] == full[end - first]]
        if not len(among):
            return []
        best = int(among[intervals.bits[among].argmax()])
        take(best, 1)
        return [best]

    for interval in chosen.tolist():
        take(interval, 1)
    kept, start, end = [], intervals.contacts.start, intervals.contacts.end
    for interval in chosen.tolist():
        take(interval, -1)
        among = intervals.in_pass(intervals.of_pass[interval])
        if whole.problem.mission.objective.values_timing:  # later key could leave a stock dry
            counted_from = whole.problem.counted_from
            among = among[counted_from[among] == counted_from[interval]]
        kept += take_best(among[(start[among] <= start[interval]) & (end[among] >= end[interval])])
    heads = intervals.pass_heads
    for head in heads[np.argsort(-np.maximum.reduceat(intervals.bits, heads), kind="stable")]:
        while added := take_best(intervals.in_pass(intervals.of_pass[head])):
            kept += added
    return np.sort(np.array(kept, dtype=np.int64))
