"""Station time that has been promised to satellites, under a radio.

No satellite says which timeline it has heard, and it may fly an old one for hours. So time that
it was once given stays its own until it is over, even if the contact was cut short or withdrawn.
"""

from collections.abc import Iterable

import numpy as np

from satlock_controller.decision.contacts.pass_arrays import PassArrays
from satlock_core.arrays import Bools, Ints
from satlock_core.contacts.contact import UtcContact


def promised(so_far: list[UtcContact], given: list[UtcContact], now_ms: int) -> list[UtcContact]:
    """Add contacts to the promises, join those that overlap, and drop those that are over."""
    joined: list[UtcContact] = []
    for one in sorted(so_far + given):
        if not (joined and _continues(one, joined[-1])):
            if one.end_ms > now_ms:
                joined.append(one)
        elif one.end_ms > joined[-1].end_ms:
            joined[-1] = joined[-1]._replace(end_ms=one.end_ms)
    return joined


def _continues(later: UtcContact, earlier: UtcContact) -> bool:
    same = later.station == earlier.station and later.satellite == earlier.satellite
    return same and later.start_ms <= earlier.end_ms


def free_terminals(
    arrays: PassArrays, taken: Iterable[UtcContact], first_ms: int, slots: int
) -> Ints:
    """Return the terminals [stations, slots] that some contacts leave free from `first_ms` on."""
    free, slot_ms = np.repeat(arrays.terminals[:, None], slots, axis=1), arrays.slot_ms
    for one in taken:
        if one.end_ms > first_ms:
            first = max(0, (one.start_ms - first_ms) // slot_ms)
            free[one.station, first : -((first_ms - one.end_ms) // slot_ms)] -= 1
    return free.clip(0)


def keep_promises(
    arrays: PassArrays,
    promises: list[UtcContact],
    before: list[UtcContact],
    after: list[UtcContact],
    now_ms: int,
) -> tuple[Bools, list[UtcContact]]:
    """Return which contacts `after` may stay, and the promises with those added.

    A new contact goes if it needs time that was promised to another satellite.
    """
    kept, held = np.ones(len(after), bool), set(before)
    promises = promised(promises, before, now_ms)
    for row, contact in enumerate(after):
        if contact not in held:
            first_ms = max(now_ms, contact.start_ms)
            slots = -((first_ms - contact.end_ms) // arrays.slot_ms)
            others = (one for one in promises if one.satellite != contact.satellite)
            kept[row] = free_terminals(arrays, others, first_ms, slots)[contact.station].all()
            if kept[row]:
                promises = promised(promises, [contact], now_ms)
    return kept, promises
