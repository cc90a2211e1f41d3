"""The checks on stocks: their levels, their top-ups and their alarm."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.times import DAY_MS
from satlock_core.wire.messages import Report, Status, StockStatus
from satlock_hil.judge.alarms import Expected
from satlock_hil.judge.evidence import Evidence
from satlock_hil.judge.pairings import DuePairings, Totals, place
from satlock_hil.judge.verdict import Verdict

ROUNDING_BITS = 3
_PENDING_MS = 7_200_000


class _Delivery(NamedTuple):
    demand: str
    bits: int
    earliest_ms: int
    proof: Report | tuple[str, int]
    """The proof is a report's receipt, or a satellite's confirmation of this total."""
    misdated: bool = False


class StockCheck:
    """The status's stocks lie within what the judge works out from the use and the deliveries.

    Each level is a range, since a fault can leave it open when the controller counted key.
    """

    def __init__(
        self, verdict: Verdict, mission: Mission, opening: Status, evidence: Evidence
    ) -> None:
        self._verdict, self._mission, self._evidence = verdict, mission, evidence
        used = [demand for demand in mission.demands if demand.use_bits_per_day]
        self._use_per_ms = {one.name: one.use_bits_per_day / DAY_MS for one in used}
        self._most = {one.name: float(one.stock_bits) for one in used}
        for one in opening.stocks:
            if one.demand in self._most:
                days = max(0, mission.start_ms - one.time_ms) / DAY_MS
                self._most[one.demand] = max(0, one.bits - days * one.use_bits_per_day)
        self._least, self._time_ms = self._most.copy(), mission.start_ms
        self._earlier_bits = opening.delivered_bits - opening.confirmed_bits
        self._ordered = Counter(
            {p.satellite: sum(t.bits for t in p.totals) for p in opening.pairings}
        )
        self._unproven: list[_Delivery] = []
        self._ahead_since_ms: dict[str, int] = {}
        """These satellites have confirmed more than any status has shown as ordered."""

    def follow(self, planned: Mission, time_ms: int) -> None:
        """Take the use from a plan that starts now. A satellite's share changes with each plan."""
        self.settle(time_ms)
        self._mission = replace(self._mission, demands=planned.demands)
        for demand in planned.demands:
            if demand.name in self._use_per_ms:
                self._use_per_ms[demand.name] = demand.use_bits_per_day / DAY_MS

    def note_report(self, report: Report) -> None:
        """Take note of a true report that had no receipt before."""
        known = any(one.proof == report for one in self._unproven)
        if report.relay == "live" and report.target in self._most and not known:
            bits, end_ms = self._evidence.key_bits[report], report.time_ms + self._mission.slot_ms
            self._unproven.append(_Delivery(report.target, bits, end_ms, report))

    def note_pairings(self, made: Totals, status: Status, *, misdated: bool) -> None:
        """Take note of new pairings. If `misdated`, a clock step may have cost any stock key."""
        mission = self._mission
        names = {place(mission, 0, k)[1]: name for k, name in enumerate(mission.demand_names)}
        for (satellite, _), bits in made.items():
            self._ordered[satellite] += bits
        for (satellite, stations), bits in made.items():
            if (name := names.get(stations)) in self._most:
                proof = satellite, self._ordered[satellite]
                earliest_ms = self._ahead_since_ms.get(satellite, status.time_ms)
                self._unproven.append(_Delivery(name, bits, earliest_ms, proof, misdated))
        self._ahead_since_ms.clear()
        if misdated:
            self.settle(status.time_ms)
            for one in status.stocks:
                if one.demand in self._least:
                    self._least[one.demand] = min(self._least[one.demand], one.bits)

    def settle(self, time_ms: int) -> None:
        """Drain the stocks until then, and fill them with what the controller must have counted."""
        if not self._use_per_ms:
            return
        for satellite in self._evidence.confirmed_at_most - self._ordered:
            self._ahead_since_ms.setdefault(satellite, time_ms)
        passed_ms, self._time_ms = max(0, time_ms - self._time_ms), max(time_ms, self._time_ms)
        for name, use in self._use_per_ms.items():
            for levels in self._least, self._most:
                levels[name] = max(0, levels[name] - use * passed_ms)
        for one in [one for one in self._unproven if self._is_proven(one)]:
            self._unproven.remove(one)
            perhaps_used = self._use_per_ms[one.demand] * max(0, time_ms - one.earliest_ms)
            self._least[one.demand] += max(0, one.bits - perhaps_used)
            self._most[one.demand] += one.bits

    def check(self, when: str, status: Status) -> None:
        self.settle(status.time_ms)
        shown = {one.demand: one for one in status.stocks}
        for k, demand in enumerate(self._mission.demands):
            if demand.name in shown:
                for field, (least, most) in self._ranges(k, shown[demand.name], status).items():
                    if not least <= (value := getattr(shown[demand.name], field)) <= most:
                        self._verdict.fail(
                            "ledger",
                            f"{when}: the stock of {demand.name} shows {value:.0f} as its {field}, "
                            f"which should be from {max(0, least):.0f} to {most:.0f}",
                        )
            elif demand.use_bits_per_day:
                self._verdict.fail("ledger", f"{when}: the status has no stock for {demand.name}")

    def _ranges(self, k: int, shown: StockStatus, status: Status) -> dict[str, tuple[float, float]]:
        """Return each field's least and most. A key manager's figure rightly replaces the level."""
        mission, name = self._mission, shown.demand
        use = mission.demands[k].use_bits_per_day
        unproven = [one for one in self._unproven if one.demand == name]
        open_bits = sum(one.bits for one in unproven) + self._earlier_bits
        pending_bits = sum(one.bits for one in unproven if self._is_pending(one))
        left = Counter({(pool.satellite, pool.station): pool.left_bits for pool in status.pools})
        ends = place(mission, 0, k)[1]
        on_board = sum(min(left[one, end] for end in ends) for one in mission.satellites)
        on_board *= bool(status.progress)  # nothing can be paired once the plan is cancelled
        ranges: dict[str, tuple[float, float]] = {
            "use_bits_per_day": (use, use),
            "pending_bits": (pending_bits, open_bits),
            "on_board_bits": (on_board, on_board),
        }
        if shown.read_ms is None and name in self._most:
            slack = mission.use_bits_per_slot[k] + ROUNDING_BITS
            most = self._most[name] + open_bits - shown.pending_bits
            ranges["bits"] = self._least[name] - slack, most + slack
        return ranges

    def _is_proven(self, delivery: _Delivery) -> bool:
        if isinstance(delivery.proof, Report):
            return delivery.proof in self._evidence.receipted
        satellite, total = delivery.proof
        return self._evidence.confirmed_at_least[satellite] >= total

    def _is_pending(self, delivery: _Delivery) -> bool:
        """Return whether it was ordered lately, and no confirmation of it can have arrived."""
        if isinstance(delivery.proof, Report) or delivery.misdated:
            return False
        satellite, total = delivery.proof
        lately = self._time_ms + self._mission.slot_ms < delivery.earliest_ms + _PENDING_MS
        return lately and self._evidence.confirmed_at_most[satellite] < total


_HOUR_MS = 3_600_000


class NeededPairings(DuePairings):
    """Under the supply objective, a stock is topped up when it needs key, and no further.

    This goes by the status's stocks, which `StockCheck` holds to the judge's own.
    """

    def falls_due(self, slot: int) -> bool:
        return False

    def check(self, slot: int, made: Totals, status: Status) -> None:
        mission, own_slot = self.known.plan.mission, slot - self.known.first_slot
        now_ms, slack = mission.time_ms(own_slot), mission.use_bits_per_slot + ROUNDING_BITS
        accounts = Accounts.of(mission, status.pools, status.progress, status.stocks, now_ms)
        covered = accounts.in_view(mission, own_slot).pools[:, mission.ends].min(axis=2)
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
    """Return the levels [demands] of docs/supply.md, apart from the controller's code for them."""
    review_ms = max(_HOUR_MS, mission.slot_ms)
    if mission.unit == "slot":
        review_ms = mission.slot_ms * max(1, min(_HOUR_MS // mission.slot_ms, mission.slots // 24))
    last_chance_ms = mission.time_ms(max(slot, mission.coverage.back_in_view(slot) - 1))
    until_ms = last_chance_ms - last_chance_ms % review_ms + 2 * review_ms
    lightest = min(one.weight for one in mission.demands if one.use_bits_per_day)
    heavier_ms = until_ms + 2 * DAY_MS * np.log(mission.weights / lightest)
    last_ms = heavier_ms.clip(until_ms, max(until_ms, mission.end_ms))
    return np.asarray(mission.use_bits_per_day * (last_ms - mission.time_ms(slot)) / DAY_MS)


def low_stock(status: Status) -> Expected:
    """Expect the alarm for each stock under a day's use, counting all that could be paired."""
    return Expected(
        {
            one.demand
            for one in status.stocks
            if one.bits + one.pending_bits + one.on_board_bits < one.use_bits_per_day
        }
    )


def check_conserved(verdict: Verdict, mission: Mission, opening: Status, closing: Status) -> None:
    """Check that each stock and its use add up to its deliveries, once all are confirmed.

    A key manager's figure would rightly break the sum.
    """
    before = {one.demand: one for one in opening.stocks}
    after = {one.demand: one for one in closing.stocks}
    for demand in mission.demands:
        name, first, last = demand.name, before.get(demand.name), after.get(demand.name)
        if last and last.read_ms is None:
            had = first.bits + first.served_bits if first else demand.stock_bits
            gained = closing.demands.get(name, 0) - opening.demands.get(name, 0)
            if abs(excess := last.bits + last.served_bits - had - gained) > ROUNDING_BITS:
                verdict.fail("ledger", f"at the end: the stock of {name} is out by {excess:+.0f}")
