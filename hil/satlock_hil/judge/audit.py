"""Auditing a controller's books, pairings and stocks, which goes the same way in either unit."""

import copy
from collections import Counter
from collections.abc import Mapping, Set

from satlock_core.mission.mission import Mission
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.capabilities import Capabilities
from satlock_core.wire.messages import Books, Report, Status
from satlock_hil.devices.key_store import PoolName
from satlock_hil.devices.terminals import Terminals
from satlock_hil.faults.left_out import TOO_OLD
from satlock_hil.judge.alarms import EITHER, Expected, NoticeCheck, wrong_alarms
from satlock_hil.judge.books import (
    CounterCheck,
    LedgerCheck,
    check_held_count,
    check_pools,
    check_receipts,
)
from satlock_hil.judge.evidence import Arrival, Evidence, Exchange
from satlock_hil.judge.key_books import KeyBooks
from satlock_hil.judge.pairings import ConfirmationCheck, PairingCheck, Totals
from satlock_hil.judge.stock import StockCheck, check_conserved
from satlock_hil.judge.verdict import Verdict

SET_BY_DECISIONS = (
    Alarm.STALE_SKY,
    Alarm.SILENT_TERMINAL,
    Alarm.SILENT_STATION,
    Alarm.NO_TIMELINES,
    Alarm.HIGH_QBER,
    Alarm.NO_LIGHT,
    Alarm.MODEL,
)
"""These alarms change only as a slot is flown, so they may outlast a plan."""


class Auditor:
    def __init__(
        self, mission: Mission, opening: Status, terminals: Terminals, patience_ms: int
    ) -> None:
        """Begin an audit, in which a pairing may go unconfirmed for `patience_ms` with no alarm."""
        self._mission, self._opening, self._terminals = mission, opening, terminals
        self.verdict = verdict = Verdict()
        self.evidence = evidence = Evidence(terminals.key_bits)
        self.counters, self.notices = CounterCheck(verdict, opening), NoticeCheck(verdict)
        self.confirmations = ConfirmationCheck(verdict, mission, opening, evidence, patience_ms)
        self._ledger = LedgerCheck(verdict, mission, opening, evidence)
        self._pairings = PairingCheck(verdict, mission, opening, terminals)
        self.stocks = StockCheck(verdict, mission, opening, evidence)
        self.misdated: dict[PoolName, str] = {}
        """The ledger has these pools' events at other times than the true ones, for this reason."""
        self._accepted: set[Report] = set()
        """These reports were held by a restored ledger, and reconciling may have accepted them."""
        self.key: KeyBooks | None = None
        """Only a flight in which some terminal takes deliveries has this."""
        self._made_between: Totals = Counter()
        """The pairings that were checked between slots, and have yet to be returned."""
        self._backup = self._books()
        self._can = can = Capabilities.of(opening)
        uncapped = not mission.rules.pool_capacity_bits
        self._pools_are_known = can.caps_pools_in_mission_time or uncapped
        for check, has_it, what in (
            ("commands", can.identifies_orders, "order ids"),
            ("confirmations", can.counts_confirmations, "confirmed_bits"),
            ("alarms", can.keeps_notices, "notices"),
            ("pools", self._pools_are_known, "capacity in mission time"),
        ):
            if not has_it:
                verdict.skip(check, TOO_OLD + what)

    def follow_key(self, key: KeyBooks) -> None:
        """Audit real key too. A `parity` confirms only its own bits, on top of earlier flights'."""
        self.key = key
        for pair in (pair for pair in self._opening.pairings if pair.satellite in key.numbered):
            bits = sum(total.bits for total in pair.totals)
            self.evidence.confirmed_at_least[pair.satellite] = bits
            self.evidence.confirmed_at_most[pair.satellite] = bits

    def note(self, exchange: Exchange) -> list[Arrival]:
        """Take in an exchange, and return the reports in it that may be new to the controller."""
        evidence, expect = self.evidence, self.counters.expect
        if self.key:
            self.key.note_receipts(exchange, evidence)
        check_receipts(self.verdict, exchange, evidence.key_bits, self._accepted)
        arrivals, new = evidence.note(exchange), []
        for message in exchange.sent:
            if isinstance(message, Report):
                first = next((one for one in arrivals if one.report == message), None)
                if first:
                    arrivals.remove(first)
                    new.append(self._note_arrival(first))
                if not (first and first.surely_new):
                    known = not first and message in evidence.key_bits
                    expect("repeats", surely=known and exchange.whole)
        if self.key:
            self.key.note(exchange, evidence)
        self.stocks.note(exchange)
        return new

    def _note_arrival(self, arrival: Arrival) -> Arrival:
        report, surely = arrival
        if report not in self.evidence.key_bits:
            lasting = surely and report not in self.evidence.unordered
            self.notices.expect(Alarm.HELD_REPORT, surely=lasting)
            self.counters.expect("reports", surely=False)
            if report.qber > self._opening.qber_abort:
                self.notices.expect(Alarm.HIGH_QBER, surely=False)
            return Arrival(report, surely_new=False)  # it need not bear on the next decision
        self._ledger.note(report)
        self.stocks.note_report(report)
        self.counters.expect("reports", surely=surely)
        if not report.detections:
            self.counters.expect("no_light", surely=surely)
        if report.qber > self._opening.qber_abort:
            self.counters.expect("qber_aborts", surely=surely)
            if self._can.keeps_notices:
                self.notices.expect(Alarm.HIGH_QBER, surely=surely)
        return arrival

    def restarted(self, time_ms: int, status: Status) -> None:
        self.evidence.forget_devices()
        self.stocks.restarted()
        self.counters.count_from(status)
        self.confirmations.restart_wait(time_ms)
        if self.key:
            self.key.inventories.restarted()

    def backed_up(self) -> None:
        """Keep a copy of all that the ledger must hold, as a backup of it is taken."""
        assert self.key
        terminals, evidence = self._terminals, self.evidence
        shared = self.verdict, self._mission, terminals, evidence.key_bits, evidence.figures
        self._backup = copy.deepcopy(self._books(), {id(one): one for one in shared})
        self.key.backed_up(evidence)

    def restored(self, status: Status, last_start_ms: int) -> None:
        """Go back to the backup, which may lack any order that starts up to a time."""
        assert self.key
        self.evidence, self.notices, self.confirmations, self.stocks = self._backup[:4]
        self._ledger, self._pairings = self._backup[4:]
        self.key.restored(status, self.evidence, last_start_ms)
        self.notices.expect(Alarm.RESTORED, surely=True)
        self.stocks.restarted(forgetful=True)

    def reconciled(self, time_ms: int, books: Books, before: Status, after: Status) -> None:
        """Count on from what accepting an inventory has done to the ledger."""
        assert self.key
        self._made_between = self.new_pairings("before reconciling", before)
        self.key.reconciled(books, before, after)
        self._accepted |= {r for r in self.evidence.unordered if r.satellite == books.satellite}
        self._ledger.correct(before, after)
        self._pairings.correct(before, after)
        self.confirmations.correct(books.satellite, time_ms, before, after)
        self.stocks = self.stocks.reopened(after)

    def _books(
        self,
    ) -> tuple[Evidence, NoticeCheck, ConfirmationCheck, StockCheck, LedgerCheck, PairingCheck]:
        """Return the checks whose expectations go with the ledger."""
        notices, confirmations = self.notices, self.confirmations
        return self.evidence, notices, confirmations, self.stocks, self._ledger, self._pairings

    @property
    def _numbered(self) -> Set[str]:
        return self.key.numbered if self.key else frozenset()

    @property
    def _corrected(self) -> Set[PoolName]:
        return self.key.corrected if self.key else frozenset()

    def new_pairings(self, when: str, status: Status, *, misdated: bool = False) -> Totals:
        """Check and return the new pairings. They are `misdated` if made at a stepped time."""
        if self.key:
            self.key.write_off(when, status)
            self.key.deliveries.clock_has_stepped |= misdated
        made = self._pairings.check(when, status, self._corrected)
        self.stocks.note_pairings(made, status, self._numbered, misdated=misdated)
        if misdated:
            pools = ((name, station) for name, ends in made for station in ends)
            self.misdated |= dict.fromkeys(pools, "key was paired while the clock was ahead")
        made, self._made_between = made + self._made_between, Counter()
        return made

    def audit(self, when: str, time_ms: int, status: Status) -> dict[str, Expected]:
        """Check a status, after `new_pairings`, and return the alarms that the books imply."""
        self._ledger.check(when, status)
        self.counters.check(when, status)
        if self._pools_are_known:
            unsure = self.misdated, self._corrected
            check_pools(self.verdict, when, status, self._terminals, self.evidence, *unsure)
        expected = self.key.check(when, status, self.notices) if self.key else {}
        if self._can.keeps_stocks:
            expected |= self.stocks.check(when, status)
        if self._can.counts_confirmations:
            expected[Alarm.UNCONFIRMED_PAIRING] = self.confirmations.check(when, time_ms, status)
        if self._can.keeps_notices:
            expected |= self.notices.check(when, status)
        return expected

    def conclude(
        self, time_ms: int, status: Status, standing: Mapping[str, Expected], *, closed: bool
    ) -> Verdict:
        """Make the last checks, once every fault has healed and every message is through.

        A plan that was not `closed`, since it was cancelled, may leave key to pair. The `standing`
        alarms are those whose causes have outlasted the flight.
        """
        when = "at the end"
        self.new_pairings(when, status)
        expected = self.audit(when, time_ms, status) | dict.fromkeys(SET_BY_DECISIONS, EITHER)
        for wrong in wrong_alarms(status, {**expected, **standing}):
            self.verdict.fail("alarms", f"{when}: {wrong}")
        if waiting := len(self._terminals.unacknowledged):
            self.verdict.fail("ledger", f"{waiting} reports never got a receipt")
        check_held_count(self.verdict, self._opening, status, self.evidence)
        if self.key:
            self.key.deliveries.conclude(status)
        gained = self.key.deliveries.delivered_range() if self.key else (Counter(), Counter())
        self._pairings.conclude(status, self._numbered, gained)
        if closed:
            self._pairings.check_closed(status)
        found_bits = self.key.deliveries.found_bits if self.key else 0
        check_conserved(self.verdict, self._mission, self._opening, status, found_bits)
        return self.verdict
