"""Stock is conserved, is topped up only as it needs, and raises its alarm when it is low.

These go by the status's stocks, which `stock_levels` holds to the judge's own.
"""

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.times import DAY_MS
from satlock_core.wire.messages import Status
from satlock_hil.judge.alarms import Expected
from satlock_hil.judge.due_pairings import DuePairings
from satlock_hil.judge.pairings import Totals, place
from satlock_hil.judge.stock_levels import ROUNDING_BITS
from satlock_hil.judge.verdict import Verdict

_HOUR_MS = 3_600_000


class NeededPairings(DuePairings):
    """Under the supply objective, where the stocks say what is due and the plan does not."""

    def falls_due(self, slot: int) -> bool:
        return False

    def check(self, slot: int, made: Totals, status: Status) -> None:
        mission, own_slot = self.known.plan.mission, slot - self.known.first_slot
        now_ms, slack = mission.time_ms(own_slot), mission.use_bits_per_slot + ROUNDING_BITS
        accounts = Accounts.of(mission, status.pools, status.progress, status.stocks, now_ms)
        covered = accounts.on_board(mission.in_view(own_slot)).pools[:, mission.ends].min(axis=2)
        above = accounts.stock - _due_bits(mission, own_slot)
        short = np.ceil(np.maximum(-above, mission.min_bits - accounts.delivered)) > slack
        spare = above > slack
        paired = {stations for _, stations in made}
        for k, name in enumerate(mission.demand_names):
            early = spare[k] and place(mission, 0, k)[1] in paired and not mission.min_bits[k]
            if short[k] and covered[:, k].max() > 1:
                self._verdict.fail("pairings", f"slot {slot}: did not pair what {name} needed")
            elif early and slot >= self.clock_reached:
                self._verdict.fail("pairings", f"slot {slot}: paired more than {name} needed")


def _due_bits(mission: Mission, slot: int) -> Floats:
    """[demands] The top-ups of docs/supply.md, kept apart from the controller's code for them."""
    review_ms = max(_HOUR_MS, mission.slot_ms)
    if mission.unit == "slot":
        review_ms = mission.slot_ms * max(1, min(_HOUR_MS // mission.slot_ms, mission.slots // 24))
    last_chance_ms = mission.time_ms(max(slot, mission.back_in_view(slot) - 1))
    until_ms = last_chance_ms - last_chance_ms % review_ms + 2 * review_ms
    lightest = min(one.weight for one in mission.demands if one.use_bits_per_day)
    heavier_ms = until_ms + 2 * DAY_MS * np.log(mission.weights / lightest)
    last_ms = heavier_ms.clip(until_ms, max(until_ms, mission.end_ms))
    return np.asarray(mission.use_bits_per_day * (last_ms - mission.time_ms(slot)) / DAY_MS)


def low_stock(status: Status) -> Expected:
    """Less than a day's use, with all that could be paired."""
    return Expected(
        {
            one.demand
            for one in status.stocks
            if one.bits + one.pending_bits + one.on_board_bits < one.use_bits_per_day
        }
    )


def check_conserved(verdict: Verdict, mission: Mission, opening: Status, closing: Status) -> None:
    """With every pairing confirmed. A key manager's figure would rightly break the sum."""
    before = {one.demand: one for one in opening.stocks}
    after = {one.demand: one for one in closing.stocks}
    for demand in mission.demands:
        name, first, last = demand.name, before.get(demand.name), after.get(demand.name)
        if last and last.read_ms is None:
            had = first.bits + first.served_bits if first else demand.stock_bits
            gained = closing.demands.get(name, 0) - opening.demands.get(name, 0)
            if abs(excess := last.bits + last.served_bits - had - gained) > ROUNDING_BITS:
                verdict.fail("ledger", f"at the end: the stock of {name} is out by {excess:+.0f}")
