"""The intake of reports: each is refused, counted against its order, or held for an operator.

A report is counted or held only once, and is on disk before it gets its receipt.
"""

import contextlib
from collections import Counter
from typing import NamedTuple

from satlock_controller.service.alarms import Notices
from satlock_controller.service.health import Health
from satlock_controller.service.ledger_records import LedgerRecords
from satlock_controller.storage.ledger import Ledger
from satlock_controller.storage.orders import Order
from satlock_controller.storage.pools import CountedReport, Overdrawn
from satlock_core.mission.relay import RELAYS
from satlock_core.times import iso
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.messages import Receipt, Refused, Report, Ruling

_MOST_HELD = 10_000
CONTACT_REST_MS = 600_000  # after a contact's end, which covers the rest of its pass
_MEASURED = "target", "detections", "qber"
_CLOCK_SLACK_MS = 60_000  # how far ahead of our clock a report's slot may begin
# A cautious link model gives a few times the expected key, and no more.
_MOST_TIMES_EXPECTED, _SPARE_BITS = 10, 100_000


class Doubt(NamedTuple):
    """The reason for holding a report, as a short fixed name and in words."""

    reason: str
    detail: str


def require_known(ledger: Ledger, kind: str, name: str) -> None:
    """Refuse a name that no plan has had."""
    if (kind, name) not in ledger.names:
        raise Refused("unknown-name", f"no plan has had the {kind} {name!r}")


def require_in_time(report: Report, folded_before_ms: int, now_ms: int) -> None:
    """Refuse a report whose slot has been folded into the totals, or has not begun."""
    if report.time_ms < folded_before_ms:
        raise Refused("too-old", f"slots before {iso(folded_before_ms)} are closed")
    if report.time_ms > now_ms + _CLOCK_SLACK_MS:
        raise Refused("too-early", f"the slot at {iso(report.time_ms)} has not begun")


def mismatch(report: Report, order: Order | None) -> Doubt | None:
    """Return why a report does not answer the order for its satellite and time, or None."""
    if order is None:
        return Doubt("unordered", "that satellite had no order for that time")
    if order.satellite != report.satellite:
        return Doubt("not-the-reporter", f"{order.satellite} reports for that order")
    if (report.relay, report.target) != (order.relay, order.target):
        return Doubt("mismatch", f"the order was {order.relay} relay for {order.target}")
    if report.order not in ("", order.id):
        return Doubt("mismatch", f"the order was {order.id}")
    return None


def implausibility(report: Report, order: Order) -> Doubt | None:
    """Return why a report gives more key than its link could give, or None."""
    if report.secret_bits > report.detections:
        return Doubt("implausible", f"it has only {report.detections} detections")
    most_bits = max(_MOST_TIMES_EXPECTED * order.expected_bits, order.best_night_bits)
    if report.secret_bits > most_bits + _SPARE_BITS:
        return Doubt("implausible", f"a clear sky should give {order.expected_bits} bits")
    return None


class ReportIntake:
    def __init__(
        self,
        ledger: Ledger,
        records: LedgerRecords,
        health: Health,
        notices: Notices,
        qber_abort: float,
        counters: Counter[str],
    ) -> None:
        self._ledger, self._records, self._health = ledger, records, health
        self._notices, self._qber_abort, self._counters = notices, qber_abort, counters

    def receive(self, report: Report, now_ms: int) -> Receipt:
        """Count a report or hold it, and return its receipt. A repeat changes no total."""
        ledger = self._ledger
        require_known(ledger, "satellite", report.satellite)
        require_known(ledger, RELAYS[report.relay].target_kind, report.target)
        counted = ledger.totals.counted(report.satellite, report.time_ms)
        held = ledger.held.for_order(report.satellite, report.time_ms)
        versions = report, report.model_copy(update={"order": ""})  # a counted one keeps no id
        earlier = next((one for one in held if one.report in versions), None)
        order = self._records.order(report)
        doubt = mismatch(report, order)
        # Format 1 of the ledger counted reports that it had not ordered.
        trusted = counted and (counted.relay is None or not doubt)
        if earlier or (counted and trusted and _is_same(report, counted)):
            self._counters["repeats"] += 1
            return _receipt(
                report, earlier.reason if earlier and earlier.state != "accepted" else ""
            )
        if order and not doubt:
            self._note_trouble(report, order, now_ms)
            doubt = implausibility(report, order)
        if report.qber > self._qber_abort:
            self._note_high_qber(report, now_ms)
        require_in_time(report, ledger.folded_before_ms, now_ms)
        self._records.catch_up()
        if order and not mismatch(report, order):
            self._review_notices(report, order, now_ms)
        if counted and not doubt:
            doubt = self._settle_conflict(report, order, counted, now_ms)
        elif not doubt:
            ledger.totals.count(self._row(report, order, now_ms))
        if doubt:
            self._hold(report, doubt, now_ms)
        else:
            aborted = report.qber > self._qber_abort
            self._counters.update(reports=1, qber_aborts=aborted, no_light=not report.detections)
        return _receipt(report, doubt.reason if doubt else "")

    def rule(self, ruling: Ruling, now_ms: int) -> tuple[Report, str]:
        """Carry out an operator's ruling. Return the report concerned, and what was done."""
        ledger = self._ledger
        if not (held := ledger.held.numbered(ruling.number)):
            raise Refused("unknown-report", f"no report {ruling.number} was held")
        report, accepting = held.report, ruling.action == "accept"
        counted = ledger.totals.counted(report.satellite, report.time_ms)
        if ledger.totals.is_adopted(report):
            raise Refused("closed", "`reconcile` has taken that contact's key from an inventory")
        order = self._records.order(report)
        row = self._row(report, order, now_ms)._replace(held=held.number)
        if not accepting or ruling.secret_bits is not None:
            row = row._replace(bits=(ruling.secret_bits or 0) * accepting)
        detail = f"report {held.number} ({_in_words(report)}) "
        detail += f"counts as {row.bits} bits" if accepting else "is rejected"
        if accepting and counted and counted.held != held.number:
            self._set_aside(counted, now_ms)
            detail += f", in place of one of {counted.bits}"
        if accepting or held.state == "accepted":
            try:
                ledger.totals.count(row)
            except Overdrawn as error:
                raise Refused("overdrawn", str(error)) from None
        ledger.held.set_state(held.number, "accepted" if accepting else "rejected")
        ledger.trail.settle_notice(now_ms, Alarm.HELD_REPORT, str(held.number))
        return report, detail + (f": {ruling.note}" if ruling.note else "")

    def _row(self, report: Report, order: Order | None, now_ms: int) -> CountedReport:
        end_ms = order.end_ms if order else report.time_ms
        if order and order.setup_ms is not None:  # its terminal may have missed an extension
            end_ms = max(order.time_ms, min(end_ms, now_ms))
        return CountedReport(
            **report.model_dump(exclude={"type", "order"}),
            bits=0 if report.qber > self._qber_abort else report.secret_bits,
            end_ms=end_ms,
            plan=order.plan if order else "",
            capacity_bits=order.capacity_bits if order else self._records.capacity_bits,
            received_ms=now_ms,
        )

    def _settle_conflict(
        self, report: Report, order: Order | None, counted: CountedReport, now_ms: int
    ) -> Doubt | None:
        """Count the smaller of two answers to one order. Return a doubt if the new one loses."""
        row = self._row(report, order, now_ms)
        if counted.relay and counted.held is None and row.bits < counted.bits:
            with contextlib.suppress(Overdrawn), self._ledger.database.writing():
                self._ledger.totals.count(row)
                self._hold(_as_report(counted), _conflict(row), now_ms)
                return None
        return _conflict(counted)

    def _set_aside(self, counted: CountedReport, now_ms: int) -> None:
        """Keep a counted report among the held ones, since an operator has replaced it."""
        if counted.relay is None:
            raise Refused("closed", "an earlier release counted another report for that order")
        if counted.held is None:
            self._ledger.held.add(
                _as_report(counted), "replaced", "conflict", "an operator's choice", now_ms
            )
        else:
            self._ledger.held.set_state(counted.held, "replaced")

    def _hold(self, report: Report, doubt: Doubt, now_ms: int) -> None:
        if self._ledger.held.waiting() >= _MOST_HELD:
            raise Refused("busy", f"{_MOST_HELD} reports are held; an operator must rule on them")
        with self._ledger.database.writing():
            number = self._ledger.held.add(report, "held", *doubt, now_ms)
            detail = f"report {number} ({_in_words(report)}) is held, as {doubt.detail}"
            self._notices.add(now_ms, Alarm.HELD_REPORT, str(number), detail)

    def _note_trouble(self, report: Report, order: Order, now_ms: int) -> None:
        """Tell `Health` of a link that had too many errors or saw no light.

        Only recent news bears on the next choice: of the last two slots, or of this pass.
        """
        rest_ms = 0 if order.setup_ms is None else CONTACT_REST_MS
        if now_ms >= order.end_ms + (rest_ms or order.end_ms - order.time_ms):
            return
        if report.qber > self._qber_abort:
            until_ms = order.end_ms + rest_ms if rest_ms else 0
            self._health.note_high_qber(report.satellite, order.stations, until_ms)
        elif self._is_dark(report, order):
            self._health.note_no_light(report.target)

    def _is_dark(self, report: Report, order: Order) -> bool:
        """Return whether a link saw nothing, though its station had it and key was expected."""
        expected = order.estimated_bits != 0 and not self._health.was_withheld(order.id)
        return expected and not report.detections

    def _review_notices(self, report: Report, order: Order, now_ms: int) -> None:
        """Settle the notice that an order had no report, and give one if a contact was dark.

        Cloud is ordinary, and so is a dark pass at a station whose sensor did not vouch for it.
        """
        if self._notices.waiting(Alarm.UNREPORTED_CONTACT):
            self._ledger.trail.settle_notice(now_ms, Alarm.UNREPORTED_CONTACT, order.id)
            self._notices.reload()
        if order.estimated_bits and self._is_dark(report, order):
            locked_ms = order.time_ms + (order.setup_ms or 0)
            if self._health.was_mostly_clear(order.target, locked_ms, order.end_ms):
                detail = (
                    f"{order.satellite} to {order.target} at {iso(order.time_ms)} saw no light "
                    f"under a clear sky, and should have given {order.estimated_bits} bits"
                )
                self._notices.add(now_ms, Alarm.NO_LIGHT, order.id, detail)

    def _note_high_qber(self, report: Report, now_ms: int) -> None:
        link = f"{report.satellite} to {report.target} at {iso(report.time_ms)}"
        self._notices.add(now_ms, Alarm.HIGH_QBER, link, f"{link} had a QBER of {report.qber:.1%}")


def _is_same(report: Report, counted: CountedReport) -> bool:
    same = all(getattr(report, name) == getattr(counted, name) for name in _MEASURED)
    return same and counted.secret_bits in (None, report.secret_bits)


def _as_report(counted: CountedReport) -> Report:
    return Report(**{k: v for k, v in counted._asdict().items() if k in Report.model_fields})


def _conflict(counted: CountedReport) -> Doubt:
    return Doubt("conflict", f"another report for that order counts, with {counted.bits} bits")


def _receipt(report: Report, held: str) -> Receipt:
    return Receipt(satellite=report.satellite, time_ms=report.time_ms, held=held)


def _in_words(report: Report) -> str:
    return (
        f"{report.secret_bits} bits, {report.satellite} to {report.target}, {iso(report.time_ms)}"
    )
