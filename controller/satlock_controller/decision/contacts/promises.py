"""Station time that a satellite may come to, under a radio.

No satellite says which timeline it has heard, and it may fly an old one for hours. So time that
it was once given stays its own until it is over, even if the contact was cut short or withdrawn.
"""

import numpy as np

from satlock_controller.decision.contacts.guard import END, SATELLITE, START, STATION
from satlock_controller.decision.contacts.pass_arrays import PassArrays
from satlock_core.arrays import Ints


def promised(claims: Ints, timetable: Ints, now_ms: int) -> Ints:
    """With the timetable's contacts, less those that are over, and joined where they overlap."""
    joined: list[list[int]] = []
    for row in sorted(np.concatenate([claims, timetable]).tolist()):
        if joined and joined[-1][:START] == row[:START] and row[START] <= joined[-1][END]:
            joined[-1][END] = max(joined[-1][END], row[END])
        elif row[END] > now_ms:
            joined.append(row)
    return np.array(joined, np.int64).reshape(-1, 4)


def free_terminals(
    arrays: PassArrays, claims: Ints, satellite: int, first_ms: int, slots: int
) -> Ints:
    """[stations, slots] Those that the other satellites' claims leave."""
    free = np.repeat(arrays.terminals[:, None], slots, axis=1)
    others = claims[(claims[:, SATELLITE] != satellite) & (claims[:, END] > first_ms)]
    for _, station, start_ms, end_ms in others.tolist():
        first = max(0, (start_ms - first_ms) // arrays.slot_ms)
        free[station, first : -((first_ms - end_ms) // arrays.slot_ms)] -= 1
    return free.clip(0)


def within_claims(
    arrays: PassArrays, claims: Ints, before: Ints, after: Ints, now_ms: int
) -> tuple[Ints, Ints]:
    """`after`, less any new contact in time that others have claimed; and the claims with it."""
    kept, held = np.ones(len(after), bool), set(map(tuple, before.tolist()))
    claims = promised(claims, before, now_ms)
    for row, contact in enumerate(after.tolist()):
        if tuple(contact) not in held:
            first_ms = max(now_ms, contact[START])
            slots = -((first_ms - contact[END]) // arrays.slot_ms)
            free = free_terminals(arrays, claims, contact[SATELLITE], first_ms, slots)
            kept[row] = free[contact[STATION]].all()
            if kept[row]:
                claims = promised(claims, after[row : row + 1], now_ms)
    return after[kept], claims
