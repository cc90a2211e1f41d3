"""The checks that hold whatever the unit of scheduling: receipts, ledger, pools and the rest."""

from satlock_core.mission.mission import Mission
from satlock_core.wire.messages import Report, Status
from satlock_hil.devices.terminals import Terminals
from satlock_hil.judge.alarms import EITHER, Expected, NoticeCheck, wrong_alarms
from satlock_hil.judge.books import (
    CounterCheck,
    LedgerCheck,
    check_held_count,
    check_pools,
    check_receipts,
)
from satlock_hil.judge.evidence import Arrival, Evidence, Exchange
from satlock_hil.judge.pairings import ConfirmationCheck, PairingCheck, Totals
from satlock_hil.judge.stock import StockCheck, check_conserved, low_stock
from satlock_hil.judge.verdict import Verdict

TOO_OLD = "the controller is of the first release, which has no "
_SET_BY_DECISIONS = (
    "stale-sky",
    "silent-terminal",
    "silent-station",
    "no-timelines",
    "high-qber",
    "no-light",
    "model",
)


class Judge:
    def __init__(
        self, mission: Mission, opening: Status, terminals: Terminals, patience_ms: int
    ) -> None:
        """`patience_ms` is how long a pairing may go unconfirmed without an alarm."""
        self._mission, self._opening, self._terminals = mission, opening, terminals
        self.verdict = verdict = Verdict()
        self.evidence = evidence = Evidence(terminals.key_bits)
        self.counters, self.notices = CounterCheck(verdict, opening), NoticeCheck(verdict)
        self.confirmations = ConfirmationCheck(verdict, mission, opening, evidence, patience_ms)
        self._ledger = LedgerCheck(verdict, mission, opening, evidence)
        self._pairings = PairingCheck(verdict, mission, opening, terminals)
        self._stocks = StockCheck(verdict, mission, opening, evidence)
        self._misdated: set[tuple[str, str]] = set()
        self.knows_orders = bool(opening.role)
        self._replays_capacity = self.knows_orders or not mission.rules.pool_capacity_bits
        if not self.knows_orders:
            verdict.skip("commands", TOO_OLD + "order ids")
            verdict.skip("confirmations", TOO_OLD + "confirmed_bits")
            verdict.skip("alarms", TOO_OLD + "notices")
        if not self._replays_capacity:
            verdict.skip("pools", TOO_OLD + "capacity in mission time")

    def note(self, exchange: Exchange) -> list[Arrival]:
        """Returns the reports that may be new to the controller."""
        evidence, expect = self.evidence, self.counters.expect
        check_receipts(self.verdict, exchange, evidence.key_bits)
        arrivals, news = evidence.note(exchange), []
        for message in exchange.sent:
            if isinstance(message, Report):
                first = next((one for one in arrivals if one.report == message), None)
                if first:
                    arrivals.remove(first)
                    news.append(self._note_arrival(first))
                if not (first and first.surely_new):
                    known = not first and message in evidence.key_bits
                    expect("repeats", surely=known and exchange.whole)
        self._stocks.settle(exchange.time_ms)
        return news

    def _note_arrival(self, arrival: Arrival) -> Arrival:
        report, surely = arrival
        if report not in self.evidence.key_bits:
            self.notices.expect("held-report", surely=surely)
            self.counters.expect("reports", surely=False)
            return Arrival(report, surely_new=False)  # it need not bear on the next decision
        self._ledger.note(report)
        self._stocks.note_report(report)
        self.counters.expect("reports", surely=surely)
        if not report.detections:
            self.counters.expect("no_light", surely=surely)
        if report.qber > self._opening.qber_abort:
            self.counters.expect("qber_aborts", surely=surely)
            if self.knows_orders:
                self.notices.expect("high-qber", surely=surely)
        return arrival

    def restarted(self, time_ms: int, status: Status) -> None:
        self.evidence.forget_devices()
        self.counters.count_from(status)
        self.confirmations.restart_wait(time_ms)

    def new_pairings(self, when: str, status: Status, *, misdated: bool = False) -> Totals:
        """They are `misdated` if they were ordered at a time that the clock had jumped to."""
        made = self._pairings.check(when, status)
        self._stocks.note_pairings(made, status, misdated=misdated)
        if misdated:
            self._misdated |= {(name, station) for name, ends in made for station in ends}
        return made

    def audit(self, when: str, time_ms: int, status: Status) -> dict[str, Expected]:
        """Call `new_pairings` first. Returns what is expected of the alarms that it knows."""
        self._ledger.check(when, status)
        self.counters.check(when, status)
        if self._replays_capacity:
            check_pools(self.verdict, when, status, self._terminals, self.evidence, self._misdated)
        if not self.knows_orders:
            return {}
        self._stocks.check(when, status)
        unconfirmed = self.confirmations.check(when, time_ms, status)
        return self.notices.check(when, status) | {
            "unconfirmed-pairing": unconfirmed,
            "low-stock": low_stock(status),
        }

    def conclude(self, time_ms: int, status: Status) -> Verdict:
        """With every fault healed, and every message through."""
        when = "at the end"
        self.new_pairings(when, status)
        expected = self.audit(when, time_ms, status) | dict.fromkeys(_SET_BY_DECISIONS, EITHER)
        for wrong in wrong_alarms(status, expected):
            self.verdict.fail("alarms", f"{when}: {wrong}")
        if waiting := len(self._terminals.unacknowledged):
            self.verdict.fail("ledger", f"{waiting} reports never got a receipt")
        check_held_count(self.verdict, self._opening, status, self.evidence)
        self._pairings.conclude(status)
        check_conserved(self.verdict, self._mission, self._opening, status)
        return self.verdict
