"""What each policy proposes: a timetable, which the guard then checks."""

import math
from typing import TYPE_CHECKING

import numpy as np

from satlock_controller.decision.contacts.candidates import Candidates, Search, candidates
from satlock_controller.decision.contacts.guard import END, SATELLITE, START, STATION
from satlock_controller.decision.contacts.pass_arrays import Tick
from satlock_controller.decision.contacts.promises import free_terminals, promised
from satlock_controller.decision.in_force import InForce
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.mission.accounts import Accounts

if TYPE_CHECKING:
    from satlock_controller.decision.contacts.state import ContactState

_HORIZON_MS = 1_200_000  # past the look-ahead; a contact in a longer pass is extended as it goes
_REVIEW_MS = 30_000
_ANY_START = 2**40
_CANDIDATES = 20_000  # about the most for one tick: with many passes, each has fewer points
_FEWEST_POINTS, _MOST_POINTS = 6, 32


def coordinated(state: "ContactState", tick: Tick, before: InForce, accounts: Accounts) -> Ints:
    """The best sequences of contacts over the passes at hand, at the pools' prices."""
    if not (reviewed := _to_review(state, tick, before)).any():
        return before.timetable()
    prices = state.prices(tick, accounts, before.key_by_pool(accounts.pools.shape))
    if state.reach:
        return _best_in_turn(state, tick, before, accounts, prices, reviewed)
    return _best(state, tick, before, accounts, prices, _ANY_START)


def greedy_global(state: "ContactState", tick: Tick, before: InForce, accounts: Accounts) -> Ints:
    """For each satellite the one contact, in progress or starting now, that adds the most key.

    Under a radio it must choose ahead, and takes the sequence with the most key.
    """
    if not (reviewed := _to_review(state, tick, before)).any():
        return before.timetable()
    if state.reach:
        return _best_in_turn(state, tick, before, accounts, state.flat_prices, reviewed)
    return _best(state, tick, before, accounts, state.flat_prices, last_start=0)


def follow_plan(state: "ContactState", tick: Tick, before: InForce, accounts: Accounts) -> Ints:
    """The plan's contacts. One whose station is under cloud waits, and starts late if it clears."""
    schedule, arrays = state.plan.schedule, state.arrays
    last_start = tick.slot + state.last_starts(tick.slot, tick.silent)[schedule[:, SATELLITE]]
    due = schedule[(schedule[:, END] > tick.slot) & (schedule[:, START] <= last_start)]
    due[:, START] = np.maximum(due[:, START], tick.slot)
    clouded = (tick.clear[due[:, STATION]] == 0) & (due[:, START] == tick.slot)
    due = due[~clouded & (due[:, START] + arrays.setup_slots[due[:, STATION]] < due[:, END])]
    due[:, START:] = arrays.start_ms + due[:, START:] * arrays.slot_ms
    return np.concatenate([before.timetable()[before.start_ms < tick.now_ms], due])


POLICIES = {"coordinated": coordinated, "greedy-global": greedy_global, "plan": follow_plan}


def _to_review(state: "ContactState", tick: Tick, before: InForce) -> Bools:
    """[satellites] Without a radio, all or none."""
    if not state.reach:
        return np.full(len(tick.silent), not _can_stand(state, tick, before))
    arrays, reviewed = state.arrays, np.zeros(len(tick.silent), bool)
    for satellite in np.flatnonzero(~tick.silent):
        own = tick.at_hand[arrays.satellite[tick.at_hand] == satellite]
        near = tick._replace(at_hand=own[arrays.earliest_start[own] <= tick.slot + state.lead])
        held = before.at(before.satellite == satellite)
        due = state.reach.review_due(tick.slot)[satellite] or not len(held.satellite)
        reviewed[satellite] = len(own) > 0 and (due or not _can_stand(state, near, held))
    return reviewed


def _can_stand(state: "ContactState", tick: Tick, before: InForce) -> bool:
    """Whether the contacts in force need no review in this slot."""
    arrays, now_ms = state.arrays, tick.now_ms
    if not len(tick.at_hand):
        return True
    if tick.slot % max(1, _REVIEW_MS // arrays.slot_ms) == 0 or not len(before.satellite):
        return False
    if state.must_review or tick.slot in arrays.earliest_start[tick.at_hand]:
        return False
    for s, g, start_ms, end_ms, locked_ms in zip(*(c.tolist() for c in before[:5]), strict=True):
        turning = start_ms == now_ms or end_ms <= now_ms + arrays.slot_ms
        lock_lost = tick.clear[g] == 0 and start_ms <= now_ms and locked_ms <= now_ms
        off_grid = (end_ms - now_ms) % arrays.slot_ms
        if turning or lock_lost or off_grid or not tick.available[s, g]:
            return False
    return True


def _best_in_turn(
    state: "ContactState",
    tick: Tick,
    before: InForce,
    accounts: Accounts,
    prices: Floats,
    reviewed: Bools,
) -> Ints:
    """Under a radio: each satellite chooses from the time that no other has claimed."""
    arrays, held = state.arrays, before.timetable()
    timetable, claims = held[~reviewed[before.satellite]], before.claims
    last_starts = state.last_starts(tick.slot, tick.silent)
    for satellite in np.flatnonzero(reviewed).tolist():
        own = tick._replace(at_hand=tick.at_hand[arrays.satellite[tick.at_hand] == satellite])
        lead = int(last_starts[satellite])
        found, horizon = _candidates(state, own, before, accounts, prices, _ANY_START, lead)
        terminals = free_terminals(arrays, claims, satellite, tick.now_ms, horizon)
        chosen = _chosen(state, tick, found, terminals, lead)
        timetable, claims = np.concatenate([timetable, chosen]), promised(claims, chosen, 0)
    return timetable


def _best(
    state: "ContactState",
    tick: Tick,
    before: InForce,
    accounts: Accounts,
    prices: Floats,
    last_start: int,
) -> Ints:
    arrays, held = state.arrays, before.timetable()
    found, horizon = _candidates(state, tick, before, accounts, prices, last_start, state.lead)
    terminals = np.repeat(arrays.terminals[:, None], horizon, axis=1)
    for _, station, start_ms, end_ms in held[tick.silent[held[:, SATELLITE]]].tolist():
        first = max(0, (start_ms - tick.now_ms) // arrays.slot_ms)
        terminals[station, first : -((tick.now_ms - end_ms) // arrays.slot_ms)] -= 1
    return _chosen(state, tick, found, terminals.clip(0), state.lead)


def _candidates(
    state: "ContactState",
    tick: Tick,
    before: InForce,
    accounts: Accounts,
    prices: Floats,
    last_start: int,
    lead: int,
) -> tuple[Candidates, int]:
    """With the slots from now within which they all end."""
    arrays, held = state.arrays, before.timetable()
    reach = lead + max(2, _HORIZON_MS // arrays.slot_ms) + int(arrays.setup_slots.max())
    horizon = min(reach, int(arrays.end[tick.at_hand].max()) - tick.slot)
    points = math.isqrt(2 * _CANDIDATES // len(tick.at_hand))
    search = Search(last_start, horizon, min(max(points, _FEWEST_POINTS), _MOST_POINTS))
    room_bits = (state.mission.rules.pool_capacity_bits or math.inf) - accounts.pools
    fields = candidates(
        arrays,
        state.protocol,
        tick,
        search,
        held,
        before.locked_ms,
        before.counts,
        prices,
        room_bits,
    )
    return Candidates(*fields), horizon


def _chosen(
    state: "ContactState", tick: Tick, found: Candidates, terminals: Ints, lead: int
) -> Ints:
    if not len(found.value):
        return np.zeros((0, 4), np.int64)
    chosen = state.choose(found, terminals, tick)
    chosen = chosen[found.start[chosen] <= lead]
    end_ms = tick.now_ms + found.end[chosen] * state.arrays.slot_ms
    columns = found.satellite[chosen], found.station[chosen], found.start_ms[chosen], end_ms
    return np.array(columns).T
