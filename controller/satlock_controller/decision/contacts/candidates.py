"""The contacts that could be flown in the passes at hand, and what each is worth.

A contact is worth its pool's price times the key that it should add to its block: each step in the
exact key, weighed by the chance that the sky lets those slots collect.
"""

from typing import NamedTuple

import numpy as np

from satlock_controller.decision.belief import clear_given, memory_over
from satlock_controller.decision.contacts.blocks import key_of
from satlock_controller.decision.contacts.guard import END, SATELLITE, START, STATION
from satlock_controller.decision.contacts.pass_arrays import (
    PassArrays,
    Tick,
    pass_at,
    slot_from,
    time_ms,
)
from satlock_controller.decision.kernels import kernel, routine
from satlock_core.arrays import Floats, Ints
from satlock_core.contacts.block_key import COUNTS, KeyProtocol
from satlock_core.mission.outlook import clear_chance_after, same_draw_clear

_KEEP_START, _KEEP_END = 0.004, 0.001  # a timeline is not revised to gain less than this share
_LEAST_CHANCE = 0.25  # of the usual chance of clear sky, for a contact to be worth starting
_OVERFLOW = 0.1  # the worth of key beyond a pool's room, which a pairing may yet make


class Search(NamedTuple):
    """Which contacts are considered. Slots count from the present one."""

    last_start: int
    horizon: int
    """No contact ends later."""
    points: int
    """About how many starts, and how many ends, are tried in a pass."""


class Candidates(NamedTuple):
    satellite: Ints
    station: Ints
    start: Ints
    """In slots from the present one; 0 for a contact in progress."""
    end: Ints
    start_ms: Ints
    value: Floats


@kernel
def candidates(
    arrays: PassArrays,
    protocol: KeyProtocol,
    tick: Tick,
    search: Search,
    before: Ints,
    locked_ms: Ints,
    counts: Floats,
    prices: Floats,
    room_bits: Floats,
) -> tuple[Ints, Ints, Ints, Ints, Ints, Floats]:
    """`before` is the timetable in force, with each contact's `locked_ms` and `counts`.

    Returns the fields of Candidates: numba crashes if a signal comes while it builds a named tuple.
    """
    most = 0
    for p in tick.at_hand:
        most += (search.points + 5) ** 2 + arrays.setup_slots[arrays.station[p]]
    found, values, count = np.empty((5, most), np.int64), np.empty(most), 0
    block, now = np.empty(COUNTS), tick.slot
    for p in tick.at_hand:
        satellite, station = arrays.satellite[p], arrays.station[p]
        price, setup = prices[satellite, station], arrays.setup_slots[station]
        if tick.silent[satellite] or not tick.available[satellite, station] or price <= 0:
            continue
        earliest, last = (
            max(now, arrays.earliest_start[p]),
            min(arrays.end[p], now + search.horizon),
        )
        stride = max(1, -((earliest + setup - last) // search.points))
        if last <= earliest:
            continue
        chance = _chance_of_collecting(arrays, tick, station, last)
        running, coming = _in_force(arrays, tick, before, p)
        # The start before the earliest stands for the contact in progress.
        latest = min(last - setup - 1, now + search.last_start)
        for start in range(earliest - (running >= 0), max(earliest, latest + 1)):
            goes_on = start < earliest
            start_ms = before[running, START] if goes_on else time_ms(arrays, start)
            held = running if goes_on else coming
            is_held = held >= 0 and before[held, START] == start_ms
            if not (is_held or start == earliest or start % stride == 0):
                continue
            held_end = slot_from(arrays, before[held, END]) if held >= 0 else 0
            locks = slot_from(arrays, locked_ms[held]) if goes_on else start + setup
            for k in range(COUNTS):
                block[k] = counts[held, k] if goes_on else 0.0
            best = begun = key_of(protocol, block) if goes_on else 0.0
            limit = min(last, (start_ms + arrays.longest_ms - arrays.start_ms) // arrays.slot_ms)
            expected, chances, slots = 0.0, 0.0, 0
            room, first = room_bits[satellite, station], max(now, locks, arrays.first[p])
            least = 0.0 if goes_on else _LEAST_CHANCE * arrays.clear_chance[last - 1, station]
            if max(chance[min(first, last - 1) - now], chance[last - 1 - now]) < least:
                continue
            for end in range(first + 1, limit + 1):
                for k in range(COUNTS):
                    block[k] += arrays.counts[arrays.row_of_slot_0[p] + end - 1, k]
                chances, slots = chances + chance[end - 1 - now], slots + 1
                if not (end in (limit, held_end) or end % stride == 0):
                    continue
                key = key_of(protocol, block)
                if key > best:
                    fitting = min(key, room) - min(best, room)
                    expected += (fitting + _OVERFLOW * (key - best - fitting)) * chances / slots
                    best = key
                    if expected > least * (min(key, room) - begun):
                        kept = is_held * _KEEP_START + (end == held_end) * _KEEP_END
                        found[0, count], found[1, count] = satellite, station
                        found[2, count], found[3, count] = 0 if goes_on else start - now, end - now
                        found[4, count], values[count] = start_ms, price * expected * (1 + kept)
                        count += 1
                chances, slots = 0.0, 0
    return (
        found[0, :count],
        found[1, :count],
        found[2, :count],
        found[3, :count],
        found[4, :count],
        values[:count],
    )


@routine
def _in_force(arrays: PassArrays, tick: Tick, before: Ints, p: int) -> tuple[int, int]:
    """The rows of a pass's contact in progress and of its next, or -1."""
    running = coming = -1
    satellite, station = arrays.satellite[p], arrays.station[p]
    for row in range(len(before) - 1, -1, -1):
        same = before[row, SATELLITE] == satellite and before[row, STATION] == station
        if same and pass_at(arrays, tick, satellite, station, before[row, START]) == p:
            if before[row, START] < tick.now_ms:
                running = row
            else:
                coming = row
    return running, coming


@routine
def _chance_of_collecting(arrays: PassArrays, tick: Tick, station: int, end: int) -> Floats:
    """For each slot from now until `end`: that it is clear, and the time to reacquire before it."""
    chance, memory = np.empty(max(0, end - tick.slot)), memory_over(arrays, station, 1)
    for ahead in range(len(chance)):
        back = min(ahead, arrays.reacquire_slots)
        since = tick.slot + ahead - back
        clear = clear_given(arrays, station, tick.clear[station], tick.slot, since)
        stays = clear_chance_after(1.0, arrays.clear_chance[since, station], memory) ** back
        then, now = arrays.levels[since, station], arrays.levels[since + back, station]
        chance[ahead] = clear * stays * same_draw_clear(1.0, then, now)
    return chance
