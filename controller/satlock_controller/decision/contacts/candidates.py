"""The contacts that could be flown in the passes at hand, and what each is worth.

A contact is worth its pool's price times the key that it should add to its block: each step in the
exact key, weighed by the chance that the sky lets those slots collect.
"""

from typing import NamedTuple

import numpy as np

from satlock_controller.decision.belief import clear_given, memory_over
from satlock_controller.decision.contacts.blocks import key_of
from satlock_controller.decision.contacts.pass_arrays import (
    PassArrays,
    Tick,
    pass_at,
    slot_from,
    time_ms,
)
from satlock_controller.decision.kernels import kernel, routine
from satlock_core.arrays import Floats, Ints
from satlock_core.contacts.contact import UtcContacts
from satlock_core.contacts.link_model import LinkModel
from satlock_core.mission.outlook import clear_chance_after, same_draw_clear

_KEEP_START, _KEEP_END = 0.004, 0.001  # a timeline is not revised to gain less than this share
_LEAST_CHANCE = 0.25  # of the usual chance of clear sky, for a contact to be worth starting
_OVERFLOW = 0.1  # the worth of key beyond a pool's room, which a pairing may yet make


class SearchLimits(NamedTuple):
    """The limits on which contacts are considered. Slots count from the present one."""

    last_start: int
    horizon: int
    """No contact ends later than this."""
    points: int
    """The rough number of starts, and of ends, that are tried in a pass."""


class Candidates(NamedTuple):
    satellite: Ints
    station: Ints
    start: Ints
    """The first slot, counting from the present one. It is 0 for a contact in progress."""
    end: Ints
    start_ms: Ints
    value: Floats


@kernel
def candidates(
    arrays: PassArrays,
    model: LinkModel,
    tick: Tick,
    limits: SearchLimits,
    before: UtcContacts,
    locked_ms: Ints,
    counts: Floats,
    prices: Floats,
    room_bits: Floats,
) -> tuple[Ints, Ints, Ints, Ints, Ints, Floats]:
    """Return the columns of `Candidates`, given the contacts in force with their locks and counts.

    They come as a plain tuple, because numba crashes if a signal arrives while it builds a named
    one for Python.
    """
    most = 0
    for p in tick.at_hand:
        most += (limits.points + 5) ** 2 + arrays.setup_slots[arrays.station[p]]
    found, count = _room_for(most), 0
    width, now = arrays.counts.shape[1], tick.slot
    block = np.empty(width)
    for p in tick.at_hand:
        satellite, station = arrays.satellite[p], arrays.station[p]
        price, setup = prices[satellite, station], arrays.setup_slots[station]
        if tick.silent[satellite] or not tick.available[satellite, station] or price <= 0:
            continue
        earliest, last = (
            max(now, arrays.earliest_start[p]),
            min(arrays.end[p], now + limits.horizon),
        )
        stride = max(1, -((earliest + setup - last) // limits.points))
        if last <= earliest:
            continue
        chance = _chance_of_collecting(arrays, tick, station, last)
        running, coming = _rows_in_force(arrays, tick, before, p)
        # The start before the earliest stands for the contact in progress.
        latest = min(last - setup - 1, now + limits.last_start)
        for start in range(earliest - (running >= 0), max(earliest, latest + 1)):
            goes_on = start < earliest
            start_ms = before.start_ms[running] if goes_on else time_ms(arrays, start)
            held = running if goes_on else coming
            is_held = held >= 0 and before.start_ms[held] == start_ms
            if not (is_held or start == earliest or start % stride == 0):
                continue
            held_end = slot_from(arrays, before.end_ms[held]) if held >= 0 else 0
            locks = slot_from(arrays, locked_ms[held]) if goes_on else start + setup
            for k in range(width):
                block[k] = counts[held, k] if goes_on else 0.0
            best = begun = key_of(model, block) if goes_on else 0.0
            limit = min(last, (start_ms + arrays.longest_ms - arrays.start_ms) // arrays.slot_ms)
            expected, chances, slots = 0.0, 0.0, 0
            room, first = room_bits[satellite, station], max(now, locks, arrays.first[p])
            least = 0.0 if goes_on else _LEAST_CHANCE * arrays.clear_chance[last - 1, station]
            if max(chance[min(first, last - 1) - now], chance[last - 1 - now]) < least:
                continue
            for end in range(first + 1, limit + 1):
                for k in range(width):
                    block[k] += arrays.counts[arrays.row_of_slot_0[p] + end - 1, k]
                chances, slots = chances + chance[end - 1 - now], slots + 1
                if not (end in (limit, held_end) or end % stride == 0):
                    continue
                key = key_of(model, block)
                if key > best:
                    fitting = min(key, room) - min(best, room)
                    expected += (fitting + _OVERFLOW * (key - best - fitting)) * chances / slots
                    best = key
                    if expected > least * (min(key, room) - begun):
                        kept = is_held * _KEEP_START + (end == held_end) * _KEEP_END
                        found.satellite[count], found.station[count] = satellite, station
                        found.start[count] = 0 if goes_on else start - now
                        found.end[count], found.start_ms[count] = end - now, start_ms
                        found.value[count] = price * expected * (1 + kept)
                        count += 1
                chances, slots = 0.0, 0
    return (
        found.satellite[:count],
        found.station[:count],
        found.start[:count],
        found.end[:count],
        found.start_ms[:count],
        found.value[:count],
    )


@routine
def _room_for(most: int) -> Candidates:
    room = np.empty((5, most), np.int64)
    return Candidates(room[0], room[1], room[2], room[3], room[4], np.empty(most))


@routine
def _rows_in_force(arrays: PassArrays, tick: Tick, before: UtcContacts, p: int) -> tuple[int, int]:
    """Return the rows of a pass's contact in progress and of its next, with -1 for none."""
    running = coming = -1
    satellite, station = arrays.satellite[p], arrays.station[p]
    for row in range(len(before.satellite) - 1, -1, -1):
        same = before.satellite[row] == satellite and before.station[row] == station
        if same and pass_at(arrays, tick, satellite, station, before.start_ms[row]) == p:
            if before.start_ms[row] < tick.now_ms:
                running = row
            else:
                coming = row
    return running, coming


@routine
def _chance_of_collecting(arrays: PassArrays, tick: Tick, station: int, end: int) -> Floats:
    """Return for each slot from now until `end` the chance that it is clear, and that the sky was
    clear for long enough before it to reacquire the link.
    """
    chance, memory = np.empty(max(0, end - tick.slot)), memory_over(arrays, station, 1)
    for ahead in range(len(chance)):
        back = min(ahead, arrays.reacquire_slots)
        since = tick.slot + ahead - back
        clear = clear_given(arrays, station, tick.clear[station], tick.slot, since)
        stays = clear_chance_after(1.0, arrays.clear_chance[since, station], memory) ** back
        then, now = arrays.levels[since, station], arrays.levels[since + back, station]
        chance[ahead] = clear * stays * same_draw_clear(1.0, then, now)
    return chance
