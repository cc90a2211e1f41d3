"""The guard: whatever a policy proposes, only contacts that keep the rules get out."""

import numpy as np

from satlock_controller.decision.contacts.pass_arrays import PassArrays, Tick, pass_at, time_ms
from satlock_controller.decision.kernels import kernel, routine
from satlock_core.arrays import NONE, Ints
from satlock_core.contacts.contact import UtcContact, UtcContacts


@kernel
def guard(
    arrays: PassArrays, tick: Tick, before: UtcContacts, proposed: UtcContacts
) -> tuple[Ints, Ints, Ints, Ints]:
    """Return the columns of the next contacts in force, from those `before` and those `proposed`.

    Silent satellites keep what they have. Then each proposed contact in turn is kept if it is legal
    and still fits. One in progress is shortened if its pass or the longest contact ends sooner.
    """
    room = np.empty((4, len(before.satellite) + len(proposed.satellite)), np.int64)
    kept, count = UtcContacts(room[0], room[1], room[2], room[3]), 0
    for row in range(len(before.satellite)):
        if tick.silent[before.satellite[row]]:
            _put(kept, count, _contact_at(before, row))
            count += 1
    for row in range(len(proposed.satellite)):
        asked = _contact_at(proposed, row)
        end_ms = _legal_end(arrays, tick, before, asked)
        contact = UtcContact(asked.satellite, asked.station, asked.start_ms, end_ms)
        if end_ms > tick.now_ms and _fits(arrays, kept, count, contact):
            _put(kept, count, contact)
            count += 1
    return kept.satellite[:count], kept.station[:count], kept.start_ms[:count], kept.end_ms[:count]


@routine
def _contact_at(contacts: UtcContacts, row: int) -> UtcContact:
    return UtcContact(
        contacts.satellite[row], contacts.station[row], contacts.start_ms[row], contacts.end_ms[row]
    )


@routine
def _put(contacts: UtcContacts, row: int, contact: UtcContact) -> None:
    contacts.satellite[row], contacts.station[row] = contact.satellite, contact.station
    contacts.start_ms[row], contacts.end_ms[row] = contact.start_ms, contact.end_ms


@routine
def _legal_end(arrays: PassArrays, tick: Tick, before: UtcContacts, contact: UtcContact) -> int:
    """Return the time until which a contact may be flown, which is the present if it may not."""
    satellite, station = contact.satellite, contact.station
    start_ms, end_ms = contact.start_ms, contact.end_ms
    p = pass_at(arrays, tick, satellite, station, start_ms)
    if p == NONE or tick.silent[satellite] or not tick.available[satellite, station]:
        return tick.now_ms
    latest_ms = min(time_ms(arrays, arrays.end[p]), start_ms + arrays.longest_ms)
    ends_on_grid = (end_ms - arrays.start_ms) % arrays.slot_ms == 0
    if start_ms >= tick.now_ms:
        on_grid = ends_on_grid and (start_ms - arrays.start_ms) % arrays.slot_ms == 0
        return int(end_ms) if on_grid and start_ms < end_ms <= latest_ms else tick.now_ms
    for row in range(len(before.satellite)):
        same = before.satellite[row] == satellite and before.station[row] == station
        goes_on = same and before.start_ms[row] == start_ms
        if goes_on and (ends_on_grid or before.end_ms[row] == end_ms):
            return int(min(end_ms, latest_ms))
    return tick.now_ms


@routine
def _fits(arrays: PassArrays, kept: UtcContacts, count: int, contact: UtcContact) -> bool:
    """Return whether the first `count` contacts leave this one its satellite and a terminal."""
    for row in range(count):
        if kept.start_ms[row] >= contact.end_ms or kept.end_ms[row] <= contact.start_ms:
            continue
        if kept.satellite[row] == contact.satellite:
            return False
        if kept.station[row] == contact.station:
            # A station is at its busiest as some contact starts.
            at_ms, taken = max(kept.start_ms[row], contact.start_ms), 0
            for other in range(count):
                then = kept.start_ms[other] <= at_ms < kept.end_ms[other]
                taken += then and kept.station[other] == contact.station
            if taken >= arrays.terminals[contact.station]:
                return False
    return True
