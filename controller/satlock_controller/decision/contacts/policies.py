"""The policies. Each proposes the contacts that should be in force, and the guard checks them."""

import math
from typing import Protocol

import numpy as np

from satlock_controller.decision.contacts.candidates import Candidates, SearchLimits, candidates
from satlock_controller.decision.contacts.pass_arrays import PassArrays, Tick
from satlock_controller.decision.contacts.promises import free_terminals, promised
from satlock_controller.decision.contacts.reach import Reach
from satlock_controller.decision.in_force import InForce
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.contacts.contact import Contacts, UtcContacts
from satlock_core.contacts.mission import ContactMission
from satlock_core.mission.accounts import Accounts
from satlock_core.plan.plan import Plan

_HORIZON_MS = 1_200_000  # past the look-ahead; a contact in a longer pass is extended as it goes
_ANY_START = 2**40
_CANDIDATES = 20_000  # about the most for one tick: with many passes, each has fewer points
_FEWEST_POINTS, _MOST_POINTS = 6, 32


class PolicyState(Protocol):
    """The part of a `ContactState` that a policy works with."""

    plan: Plan
    mission: ContactMission
    arrays: PassArrays
    reach: Reach
    flat_prices: Floats
    must_review: bool

    def prices(self, tick: Tick, accounts: Accounts, collecting: Floats) -> Floats: ...

    def choose(self, found: Candidates, terminals: Ints, tick: Tick) -> Ints: ...


def coordinated(state: PolicyState, tick: Tick, before: InForce, accounts: Accounts) -> UtcContacts:
    """Propose the best sequences of contacts over the passes at hand, at the pools' prices."""
    if not (reviewed := state.reach.to_review(tick, before, state.must_review)).any():
        return before.contacts
    prices = state.prices(tick, accounts, before.key_by_pool(accounts.pools.shape))
    if state.mission.coverage.has_gaps:
        return _best_in_turn(state, tick, before, accounts, prices, reviewed)
    return _best_together(state, tick, before, accounts, prices, _ANY_START)


def greedy_global(
    state: PolicyState, tick: Tick, before: InForce, accounts: Accounts
) -> UtcContacts:
    """Propose for each satellite the one contact, in progress or starting now, that adds most key.

    Under a radio it must choose ahead, and takes the sequence with the most key.
    """
    if not (reviewed := state.reach.to_review(tick, before, state.must_review)).any():
        return before.contacts
    if state.mission.coverage.has_gaps:
        return _best_in_turn(state, tick, before, accounts, state.flat_prices, reviewed)
    return _best_together(state, tick, before, accounts, state.flat_prices, last_start=0)


def follow_plan(state: PolicyState, tick: Tick, before: InForce, accounts: Accounts) -> UtcContacts:
    """Propose the plan's contacts. One under cloud waits, and starts late if the sky clears."""
    planned = Contacts.of(state.plan.schedule)
    last_start = tick.slot + state.reach.last_starts(tick.slot, tick.silent)[planned.satellite]
    due = planned.at(np.flatnonzero((planned.end > tick.slot) & (planned.start <= last_start)))
    np.maximum(due.start, tick.slot, out=due.start)
    clouded = (tick.clear[due.station] == 0) & (due.start == tick.slot)
    due = due.at(~clouded & (due.start + state.arrays.setup_slots[due.station] < due.end))
    return _joined(before.contacts.at(before.start_ms < tick.now_ms), due.in_utc(state.mission))


POLICIES = {"coordinated": coordinated, "greedy-global": greedy_global, "plan": follow_plan}


def _best_in_turn(
    state: PolicyState,
    tick: Tick,
    before: InForce,
    accounts: Accounts,
    prices: Floats,
    reviewed: Bools,
) -> UtcContacts:
    """Let each `reviewed` satellite in turn choose from the time that no other was promised."""
    arrays, promises = state.arrays, before.each_promise()
    proposed = [before.contacts.at(~reviewed[before.satellite])]
    last_starts = state.reach.last_starts(tick.slot, tick.silent)
    for satellite in np.flatnonzero(reviewed).tolist():
        own = tick._replace(at_hand=tick.at_hand[arrays.satellite[tick.at_hand] == satellite])
        lead = int(last_starts[satellite])
        found, horizon = _candidates(state, own, before, accounts, prices, _ANY_START, lead)
        others = (one for one in promises if one.satellite != satellite)
        terminals = free_terminals(arrays, others, tick.now_ms, horizon)
        proposed.append(_chosen(state, tick, found, terminals, lead))
        promises = promised(promises, proposed[-1].each(), 0)
    return _joined(*proposed)


def _best_together(
    state: PolicyState,
    tick: Tick,
    before: InForce,
    accounts: Accounts,
    prices: Floats,
    last_start: int,
) -> UtcContacts:
    """Choose for all satellites at once, around the contacts that the silent ones keep."""
    lead = state.reach.lead_slots
    found, horizon = _candidates(state, tick, before, accounts, prices, last_start, lead)
    fixed = before.contacts.at(tick.silent[before.satellite]).each()
    terminals = free_terminals(state.arrays, fixed, tick.now_ms, horizon)
    return _chosen(state, tick, found, terminals, lead)


def _candidates(
    state: PolicyState,
    tick: Tick,
    before: InForce,
    accounts: Accounts,
    prices: Floats,
    last_start: int,
    lead: int,
) -> tuple[Candidates, int]:
    """Return the candidate contacts, and within how many slots from now they all end."""
    arrays = state.arrays
    furthest = lead + max(2, _HORIZON_MS // arrays.slot_ms) + int(arrays.setup_slots.max())
    horizon = min(furthest, int(arrays.end[tick.at_hand].max()) - tick.slot)
    points = math.isqrt(2 * _CANDIDATES // len(tick.at_hand))
    limits = SearchLimits(last_start, horizon, min(max(points, _FEWEST_POINTS), _MOST_POINTS))
    room_bits = (state.mission.rules.pool_capacity_bits or math.inf) - accounts.pools
    fields = candidates(
        arrays,
        state.mission.link_model,
        tick,
        limits,
        before.contacts,
        before.locked_ms,
        before.counts,
        prices,
        room_bits,
    )
    return Candidates(*fields), horizon


def _chosen(
    state: PolicyState, tick: Tick, found: Candidates, terminals: Ints, lead: int
) -> UtcContacts:
    """Return those of the best candidates that start within `lead` slots."""
    if not len(found.value):
        return UtcContacts.of([])
    chosen = state.choose(found, terminals, tick)
    chosen = chosen[found.start[chosen] <= lead]
    end_ms = tick.now_ms + found.end[chosen] * state.arrays.slot_ms
    satellite, station = found.satellite[chosen], found.station[chosen]
    return UtcContacts(satellite, station, found.start_ms[chosen], end_ms)


def _joined(*sets: UtcContacts) -> UtcContacts:
    return UtcContacts._make(map(np.concatenate, zip(*sets, strict=True)))
