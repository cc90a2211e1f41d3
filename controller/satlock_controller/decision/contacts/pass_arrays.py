"""A contact mission and one tick of it, as the plain arrays that kernels take."""

from typing import NamedTuple

import numpy as np

from satlock_controller.decision.kernels import routine
from satlock_core.arrays import NONE, Bools, Floats, Ints
from satlock_core.contacts.mission import as_contacts
from satlock_core.plan.plan import Plan


class PassArrays(NamedTuple):
    satellite: Ints
    station: Ints
    opens: Ints
    earliest_start: Ints
    first: Ints
    end: Ints
    row_of_slot_0: Ints
    counts: Floats
    setup_slots: Ints
    terminals: Ints
    clear_chance: Floats
    persistence: Floats
    levels: Floats
    flicker: float
    spell_persistence: float
    reacquire_slots: int
    longest_ms: int
    start_ms: int
    slot_ms: int


class Tick(NamedTuple):
    """One slot, and what is known as it begins."""

    slot: int
    now_ms: int
    at_hand: Ints
    """The passes that are not over, and in which a contact could start within the look-ahead."""
    clear: Floats
    available: Bools
    silent: Bools


def pass_arrays(plan: Plan) -> PassArrays:
    """Return a plan's arrays in fixed types and layouts, so that each kernel is compiled once."""
    mission = as_contacts(plan.mission)
    passes, rules = mission.passes, mission.contact_rules
    return PassArrays(
        satellite=_ints(passes.satellite),
        station=_ints(passes.station),
        opens=_ints(passes.opens),
        earliest_start=_ints(mission.earliest_start),
        first=_ints(passes.first),
        end=_ints(passes.end),
        row_of_slot_0=_ints(passes.row_of_slot_0),
        counts=np.array(passes.counts, float, order="C"),
        setup_slots=_ints(mission.setup_slots),
        terminals=np.array(mission.terminals, np.int64),
        clear_chance=np.array(plan.outlook.clear_chance, float, order="C"),
        persistence=np.array(plan.outlook.persistence, float),
        levels=np.ascontiguousarray(plan.outlook.levels, float),
        flicker=float(plan.outlook.flicker),
        spell_persistence=float(plan.outlook.spell_persistence),
        reacquire_slots=int(rules.reacquire_slots),
        longest_ms=int(rules.longest_slots * mission.slot_ms if rules.longest_slots else 2**60),
        start_ms=int(mission.start_ms),
        slot_ms=int(mission.slot_ms),
    )


def _ints(values: Ints) -> Ints:
    return np.array(values, np.int64)


@routine
def time_ms(arrays: PassArrays, slot: int) -> int:
    return arrays.start_ms + slot * arrays.slot_ms


@routine
def slot_from(arrays: PassArrays, at_ms: int) -> int:
    """Return the first slot that begins no sooner than a time."""
    return -((arrays.start_ms - at_ms) // arrays.slot_ms)


@routine
def pass_at(arrays: PassArrays, tick: Tick, satellite: int, station: int, start_ms: int) -> int:
    """Return the pass at hand in which a contact may start at `start_ms` or go on now, or NONE.

    A contact that began on another plan's grid may be a slot early on this one.
    """
    slot, early = max(tick.slot, slot_from(arrays, start_ms)), int(start_ms < tick.now_ms)
    for p in tick.at_hand:
        if arrays.satellite[p] == satellite and arrays.station[p] == station:
            first = max(arrays.opens[p], arrays.earliest_start[p] - early)
            if first <= slot < arrays.end[p]:
                return int(p)
    return NONE
