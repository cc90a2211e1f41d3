"""The checks on stocks: their levels, their top-ups and their alarms."""

import math
from collections import Counter, deque
from collections.abc import Container, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.times import DAY_MS
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.messages import (
    DeliveryStatus,
    Heartbeat,
    Report,
    Status,
    StockReading,
    StockStatus,
)
from satlock_hil.judge.alarms import Expected
from satlock_hil.judge.evidence import Evidence, Exchange
from satlock_hil.judge.key_managers import (
    AGREEMENT_MS,
    FRESH_MS,
    KEY_BITS,
    LAG_MS,
    KeyManagerEvidence,
    Levels,
)
from satlock_hil.judge.pairings import DuePairings, Totals, place, usable_bits
from satlock_hil.judge.verdict import Verdict

ROUNDING_BITS = 3
_PENDING_MS = 7_200_000
_HOUR_MS = 3_600_000
_Ranges = dict[str, tuple[float, float]]


class _Delivery(NamedTuple):
    demand: str
    bits: int
    earliest_ms: int
    proof: Report | tuple[str, int]
    """The proof is a report's receipt, or a satellite's confirmation of this total."""
    misdated: bool = False
    numbered_on: str = ""
    """The satellite, if it takes deliveries. Those are answered one by one, and in any order."""


class _Arrival(NamedTuple):
    demand: str
    bits: int
    time_ms: int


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
        self._peak_use_per_ms = self._use_per_ms.copy()
        self._most = {one.name: float(one.stock_bits) for one in used}
        self._time_ms = max(mission.start_ms, opening.time_ms)
        self._opening = {one.demand: one for one in opening.stocks if one.demand in self._most}
        self._least = self._most.copy()
        for name, one in self._opening.items():
            used_bits = one.use_bits_per_day * max(0, self._time_ms - one.time_ms) / DAY_MS
            self._most[name] = max(0, one.planning_bits - used_bits)
            self._least[name] = max(0, one.planning_bits - one.pending_bits - used_bits)
        read_before = {name for name, one in self._opening.items() if one.read_ms is not None}
        self._managers = {
            name: KeyManagerEvidence(mission.slot_ms, has_a_past=name in read_before)
            for name in self._most
        }
        self._recent: deque[_Arrival] = deque()
        """The key that reached its users in the last hour, as far as the controller can tell."""
        self._arrived = Counter(opening.arrived)
        self._open = set(self._opening)
        """The stocks that a plan has opened. A figure for any other is refused."""
        self._voided_bits = opening.voided_bits
        self._taking_since_ms: dict[str, int] = {}
        """These stations are known to have said that they take deliveries."""
        self._earlier_bits = opening.delivered_bits - opening.confirmed_bits
        self._ordered = Counter(
            {p.satellite: sum(t.bits for t in p.totals) for p in opening.pairings}
        )
        self._unproven: list[_Delivery] = []
        self._answered = evidence.answered_at_least.copy()
        """The bits of numbered deliveries that have been counted, by satellite and demand."""
        for waiting in (one for one in opening.on_their_way if one.state == "ordered"):
            self._answered[waiting.satellite, waiting.demand] += waiting.bits  # as earlier bits
        self._ahead_since_ms: dict[str, int] = {}
        """These satellites have confirmed more than any status has shown as ordered."""

    def reopened(self, status: Status) -> "StockCheck":
        """Return a check that goes on from a status, in which an operator has changed the books."""
        check = StockCheck(self._verdict, self._mission, status, self._evidence)
        check._taking_since_ms, check._managers = self._taking_since_ms, self._managers
        check._recent, check._arrived = self._recent, self._arrived
        self.settle(status.time_ms)
        for name, manager in self._managers.items():
            if manager.spoke:  # its figures may have yet to move the stock
                manager.controller_restarted(forgetful=True)
                check._managers[name] = manager
                check._least[name] = min(check._least[name], self._least[name])
                check._most[name] = max(check._most[name], self._most[name])
        return check

    def follow(self, planned: Mission, time_ms: int) -> None:
        """Take the use from a plan that starts now. A satellite's share changes with each plan."""
        self.settle(time_ms)
        self._mission = replace(self._mission, demands=planned.demands)
        for demand in planned.demands:
            if demand.name in self._use_per_ms:
                self._use_per_ms[demand.name] = use = demand.use_bits_per_day / DAY_MS
                self._peak_use_per_ms[demand.name] = max(use, self._peak_use_per_ms[demand.name])

    def note(self, exchange: Exchange) -> None:
        """Take in an exchange, after the evidence has."""
        self.settle(exchange.time_ms)
        for message in exchange.sent:
            if isinstance(message, StockReading) and message.demand in self._open:
                self._note_figure(message, exchange)
            elif isinstance(message, Heartbeat) and exchange.whole:
                for station in message.delivery_stations:
                    self._taking_since_ms.setdefault(station, exchange.time_ms)

    def restarted(self, *, forgetful: bool = False) -> None:
        for manager in self._managers.values():
            manager.controller_restarted(forgetful=forgetful)

    def _note_figure(self, reading: StockReading, exchange: Exchange) -> None:
        """Let a figure lower a stock as far as the truth behind it, or raise it to itself."""
        name, now_ms, truth = reading.demand, exchange.time_ms, self._evidence.figures[reading]
        open_bits = self._unconfirmed_bits(name)[1]
        levels = Levels(self._least[name], self._most[name] + open_bits, self._use_per_ms[name])
        if self._managers[name].hear(reading, truth, now_ms, levels, surely=exchange.whole):
            used_bits = self._use_per_ms[name] * max(0, now_ms - (reading.time_ms or now_ms))
            self._least[name] = max(0, min(self._least[name], truth.bits - used_bits - open_bits))
            self._most[name] = max(self._most[name], reading.bits)
            self.settle(now_ms)

    def note_report(self, report: Report) -> None:
        """Take note of a true report that had no receipt before."""
        known = any(one.proof == report for one in self._unproven)
        if report.relay == "live" and report.target in self._most and not known:
            bits, end_ms = self._evidence.key_bits[report], report.time_ms + self._mission.slot_ms
            self._unproven.append(_Delivery(report.target, bits, end_ms, report))

    def note_pairings(
        self, made: Totals, status: Status, numbered: Container[str], *, misdated: bool
    ) -> None:
        """Take note of new pairings. If `misdated`, a clock step may have cost any stock key."""
        mission = self._mission
        names = {place(mission, 0, k)[1]: name for k, name in enumerate(mission.demand_names)}
        for (satellite, _), bits in made.items():
            self._ordered[satellite] += bits
        for (satellite, stations), bits in made.items():
            if (name := names.get(stations)) in self._most:
                proof = satellite, self._ordered[satellite]
                earliest_ms = self._ahead_since_ms.get(satellite, status.time_ms)
                on = satellite if satellite in numbered else ""
                self._unproven.append(_Delivery(name, bits, earliest_ms, proof, misdated, on))
        self._ahead_since_ms.clear()
        if misdated:
            self.restarted(forgetful=True)
            self.settle(status.time_ms)
            for one in status.stocks:
                if one.demand in self._least:
                    confirmed_bits = max(0, one.planning_bits - one.pending_bits)
                    self._least[one.demand] = min(self._least[one.demand], confirmed_bits)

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
        for one in list(self._take_proven()):
            perhaps_used = self._use_per_ms[one.demand] * max(0, time_ms - one.earliest_ms)
            self._least[one.demand] += max(0, one.bits - perhaps_used)
            self._most[one.demand] += one.bits
            if not one.numbered_on:
                self._recent.append(_Arrival(one.demand, one.bits, time_ms))
        while self._recent and self._recent[0].time_ms < time_ms - _HOUR_MS:
            self._recent.popleft()
        for name, manager in self._managers.items():
            if manager.has_misled(time_ms):
                self._least[name] = 0

    def check(self, when: str, status: Status) -> dict[str, Expected]:
        """Check the stocks in a status, and return what is expected of their alarms."""
        self.settle(status.time_ms)
        voided_bits, self._voided_bits = status.voided_bits - self._voided_bits, status.voided_bits
        self._least = {name: max(0, bits - voided_bits) for name, bits in self._least.items()}
        arrived, self._arrived = Counter(status.arrived) - self._arrived, Counter(status.arrived)
        self._recent += (_Arrival(*one, status.time_ms) for one in arrived.items() if self._most)
        shown = {one.demand: one for one in status.stocks}
        self._open |= shown.keys()
        for k, demand in enumerate(self._mission.demands):
            if one := shown.get(demand.name):
                self._hold_to("ledger", when, one, self._ranges(k, one, status))
                if (manager := self._managers.get(demand.name)) and manager.spoke:
                    self._check_key_manager(when, one, manager, status)
            elif demand.use_bits_per_day and status.progress:  # only a plan that runs opens it
                self._verdict.fail("ledger", f"{when}: the status has no stock for {demand.name}")
        return self._alarms(status)

    def _hold_to(self, check: str, when: str, shown: StockStatus, ranges: _Ranges) -> None:
        for field, (least, most) in ranges.items():
            value = shown.planning_bits if field == "counted_bits" else getattr(shown, field)
            if not least <= value <= most:
                self._verdict.fail(
                    check,
                    f"{when}: the stock of {shown.demand} shows {value:.0f} as its {field}, "
                    f"which should be from {max(0, least):.0f} to {most:.0f}",
                )

    def _ranges(self, k: int, shown: StockStatus, status: Status) -> _Ranges:
        """Return each field's least and most. A key manager's figure rightly replaces the level."""
        mission, name = self._mission, shown.demand
        use = mission.demands[k].use_bits_per_day
        pending_bits, open_bits = self._unconfirmed_bits(name)
        left = Counter({(pool.satellite, pool.station): usable_bits(pool) for pool in status.pools})
        ends = place(mission, 0, k)[1]
        on_board = sum(min(left[one, end] for end in ends) for one in mission.satellites)
        on_board *= bool(status.progress)  # nothing can be paired once the plan is cancelled
        taking_ms = max(self._taking_since_ms.get(end, math.inf) for end in ends)
        surely_travelling = sum(
            one.bits for one in _paired(status, name) if one.ordered_ms > taking_ms
        )
        travelling = _most_travelling_bits(status, name)
        unshown = 0 if shown.read_ms is None else self._arrived_since(name, 0, status)
        ranges: _Ranges = {
            "use_bits_per_day": (use, use),
            "pending_bits": (pending_bits + surely_travelling, open_bits + travelling + unshown),
            "on_board_bits": (on_board, on_board),
        }
        if shown.read_ms is None and name in self._most:
            slack = mission.use_bits_per_slot[k] + ROUNDING_BITS
            least, most = self._least[name] - slack, self._most[name] + open_bits + slack
            ranges["counted_bits"] = least + pending_bits, most
            # Users who had to wait for key have more of it left than decisions count on.
            spared = self._unserved_bits(shown) if self._taking_since_ms else 0
            ranges["bits"] = least - travelling, most + spared - shown.pending_bits
        return ranges

    def _check_key_manager(
        self, when: str, shown: StockStatus, manager: KeyManagerEvidence, status: Status
    ) -> None:
        """Check that figures are heeded, and that those which leave key out pair nothing."""
        name, slot_ms = shown.demand, self._mission.slot_ms
        pending_bits, open_bits = self._unconfirmed_bits(name)
        slack = self._use_per_ms[name] * (AGREEMENT_MS + 3 * slot_ms) + ROUNDING_BITS
        counted_bits, whose = shown.planning_bits, f"{when}: the stock of {name}"
        if counted_bits < (least := self._least[name] + pending_bits) - slack:
            self._verdict.fail(
                "stock",
                f"{whose} is counted as {counted_bits} bits, though its users hold or await "
                f"{least:.0f}; so key is paired that is not needed",
            )
        most = self._most[name]
        if agreed := manager.agreed():
            unseen_bits = self._arrived_since(name, agreed.taken_ms - LAG_MS - 2 * slot_ms, status)
            most = min(most, agreed.bits + KEY_BITS + unseen_bits)
        if counted_bits > most + open_bits + slack:
            self._verdict.fail(
                "stock",
                f"{whose} is counted as {counted_bits} bits, though its key manager's figures "
                f"leave room for {most + open_bits:.0f}",
            )
        last = manager.believed
        if last and status.time_ms - last.time_ms + slot_ms < FRESH_MS:
            since_bits = self._arrived_since(name, last.time_ms, status) + open_bits
            if (shown.read_ms or 0) < last.time_ms or shown.bits > last.bits + since_bits:
                self._verdict.fail("stock", f"{whose} ignores its key manager's {last.bits} bits")

    def _alarms(self, status: Status) -> dict[str, Expected]:
        """Expect `low-stock` under a day's use, counting all that could be paired, and the rest."""
        low = {
            one.demand
            for one in status.stocks
            if one.bits + one.pending_bits + one.on_board_bits < one.use_bits_per_day
            # A key manager's 0 counts only once decisions go by it.
            if one.bits
            or one.read_ms is None
            or one.counted_bits is None
            or one.counted_bits + one.on_board_bits < one.use_bits_per_day
        }
        doubts = status.alarms.get(Alarm.DOUBTFUL_STOCK, ())
        doubted = {name for name in self._managers for one in doubts if one.startswith(f"{name}: ")}
        excused = tuple(f"{name}: " for name, one in self._managers.items() if one.may_be_doubted)
        stale = {
            one.demand
            for one in status.stocks
            if one.read_ms is not None and status.time_ms - one.read_ms > FRESH_MS
        }
        return {
            Alarm.LOW_STOCK: Expected(low),
            Alarm.DOUBTFUL_STOCK: Expected(may={one for one in doubts if one.startswith(excused)}),
            Alarm.STALE_STOCK: Expected(stale - doubted),
        }

    def _unconfirmed_bits(self, name: str) -> tuple[int, int]:
        """Return the least that a demand must count as unconfirmed, and the most that it may."""
        unproven = [one for one in self._unproven if one.demand == name]
        pending_bits = sum(one.bits for one in unproven if self._is_pending(one))
        perhaps_answered = self._evidence.answered_at_most - self._answered
        pending_bits -= sum(bits for whose, bits in perhaps_answered.items() if whose[1] == name)
        return max(0, pending_bits), sum(one.bits for one in unproven) + self._earlier_bits

    def _arrived_since(self, name: str, time_ms: int, status: Status) -> int:
        """Return the most confirmed key that a demand has had since a time, or still awaits."""
        ours = (one for one in self._recent if one.demand == name)
        lately_bits = sum(one.bits for one in ours if one.time_ms >= time_ms)
        return lately_bits + _most_travelling_bits(status, name)

    def _unserved_bits(self, shown: StockStatus) -> float:
        first = self._opening.get(shown.demand)
        spared_before = (
            max(0, first.bits + first.pending_bits - first.planning_bits) if first else 0
        )
        dry_s = shown.dry_s + 1 - (first.dry_s if first else 0)
        return spared_before + 1000 * dry_s * self._peak_use_per_ms[shown.demand]

    def _take_proven(self) -> Iterator[_Delivery]:
        """Yield each delivery, or part of one, that has been proven since, and stop awaiting it."""
        awaited, self._unproven = self._unproven, []
        for one in awaited:
            whose = one.numbered_on, one.demand
            if one.numbered_on:
                answered_bits = self._evidence.answered_at_least[whose] - self._answered[whose]
                bits = min(one.bits, max(0, answered_bits))
                self._answered[whose] += bits
            else:
                bits = one.bits * self._is_proven(one)
            if bits:
                yield one._replace(bits=bits)
            if bits < one.bits:
                self._unproven.append(one._replace(bits=one.bits - bits))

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
        unheard = delivery.numbered_on or self._evidence.confirmed_at_most[satellite] < total
        return lately and bool(unheard)


def _paired(status: Status, demand: str) -> list[DeliveryStatus]:
    return [one for one in status.on_their_way if (one.demand, one.state) == (demand, "paired")]


def _most_travelling_bits(status: Status, demand: str) -> int:
    """Return a demand's key that is paired and has not arrived, with all that is not listed."""
    unlisted_bits = status.on_their_way_bits - sum(one.bits for one in status.on_their_way)
    return sum(one.bits for one in _paired(status, demand)) + max(0, unlisted_bits)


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


def check_conserved(
    verdict: Verdict, mission: Mission, opening: Status, closing: Status, found_bits: int
) -> None:
    """Check that each stock and its use add up to its deliveries, once all are confirmed.

    A key manager's figure would rightly break the sum. The `found_bits`, of which a restored
    ledger has learnt long after their delivery, are in no stock.
    """
    before = {one.demand: one for one in opening.stocks}
    after = {one.demand: one for one in closing.stocks}
    for demand in mission.demands:
        name, first, last = demand.name, before.get(demand.name), after.get(demand.name)
        if last and last.read_ms is None:
            had = _all_bits(first) if first else demand.stock_bits
            gained = closing.demands.get(name, 0) - opening.demands.get(name, 0)
            excess = _all_bits(last) - had - gained
            if not -found_bits - ROUNDING_BITS <= excess <= ROUNDING_BITS:
                verdict.fail("ledger", f"at the end: the stock of {name} is out by {excess:+.0f}")


def _all_bits(stock: StockStatus) -> int:
    return stock.bits + stock.pending_bits + stock.served_bits
