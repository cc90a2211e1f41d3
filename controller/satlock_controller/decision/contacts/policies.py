"""What each policy proposes: a timetable, which the guard then checks."""

import math
from typing import TYPE_CHECKING

import numpy as np

from satlock_controller.decision.contacts.candidates import Candidates, Search, candidates
from satlock_controller.decision.contacts.guard import END, SATELLITE, START, STATION
from satlock_controller.decision.contacts.in_force import InForce
from satlock_controller.decision.contacts.pass_arrays import Tick
from satlock_core.arrays import Floats, Ints
from satlock_core.mission.accounts import Accounts

if TYPE_CHECKING:
    from satlock_controller.decision.contacts.state import ContactState

_HORIZON_MS = 1_200_000  # past the look-ahead; a contact in a longer pass is extended as it goes
_REVIEW_MS = 30_000
_CANDIDATES = 20_000  # about the most for one tick: with many passes, each has fewer points
_FEWEST_POINTS, _MOST_POINTS = 6, 32


def coordinated(state: "ContactState", tick: Tick, before: InForce, accounts: Accounts) -> Ints:
    """The best sequences of contacts over the passes at hand, at the pools' prices."""
    if _can_stand(state, tick, before):
        return before.timetable()
    asked = state.pricing.question(tick, accounts, before.key_by_pool(accounts.pools.shape))
    prices = state.flat_prices.copy()
    prices[asked.satellites] = state.pricing.prices(asked, state.network)
    return _best(state, tick, before, accounts, prices, last_start=2**40)


def greedy_global(state: "ContactState", tick: Tick, before: InForce, accounts: Accounts) -> Ints:
    """For each satellite the one contact, in progress or starting now, that adds the most key."""
    if _can_stand(state, tick, before):
        return before.timetable()
    return _best(state, tick, before, accounts, state.flat_prices, last_start=0)


def follow_plan(state: "ContactState", tick: Tick, before: InForce, accounts: Accounts) -> Ints:
    """The plan's contacts. One whose station is under cloud waits, and starts late if it clears."""
    schedule, arrays = state.plan.schedule, state.arrays
    due = schedule[(schedule[:, END] > tick.slot) & (schedule[:, START] <= tick.slot + state.lead)]
    due[:, START] = np.maximum(due[:, START], tick.slot)
    clouded = (tick.clear[due[:, STATION]] == 0) & (due[:, START] == tick.slot)
    due = due[~clouded & (due[:, START] + arrays.setup_slots[due[:, STATION]] < due[:, END])]
    due[:, START:] = arrays.start_ms + due[:, START:] * arrays.slot_ms
    return np.concatenate([before.timetable()[before.start_ms < tick.now_ms], due])


POLICIES = {"coordinated": coordinated, "greedy-global": greedy_global, "plan": follow_plan}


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


def _best(
    state: "ContactState",
    tick: Tick,
    before: InForce,
    accounts: Accounts,
    prices: Floats,
    last_start: int,
) -> Ints:
    arrays, held = state.arrays, before.timetable()
    reach = state.lead + max(2, _HORIZON_MS // arrays.slot_ms) + int(arrays.setup_slots.max())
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
    found = Candidates(*fields)
    if not len(found.value):
        return held[:0]
    terminals = np.repeat(arrays.terminals[:, None], horizon, axis=1)
    for _, station, start_ms, end_ms in held[tick.silent[held[:, SATELLITE]]].tolist():
        first = max(0, (start_ms - tick.now_ms) // arrays.slot_ms)
        terminals[station, first : -((tick.now_ms - end_ms) // arrays.slot_ms)] -= 1
    chosen = state.choose(found, terminals.clip(0), tick)
    chosen = chosen[found.start[chosen] <= state.lead]
    end_ms = tick.now_ms + found.end[chosen] * arrays.slot_ms
    columns = found.satellite[chosen], found.station[chosen], found.start_ms[chosen], end_ms
    return np.array(columns).T
