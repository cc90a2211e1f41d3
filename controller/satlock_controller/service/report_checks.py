"""Whether a terminal's report may be counted: refused outright, held aside, or believed."""

from typing import NamedTuple

from satlock_controller.storage.ledger import Ledger
from satlock_controller.storage.orders import Order
from satlock_core.times import iso
from satlock_core.wire.messages import Refused, Report

_CLOCK_SLACK_MS = 60_000  # how far ahead of our clock a report's slot may begin
# A cautious link model gives a few times the expected key, and no more.
_MOST_TIMES_EXPECTED, _SPARE_BITS = 10, 100_000


class Doubt(NamedTuple):
    reason: str
    detail: str


def require_known(ledger: Ledger, kind: str, name: str) -> None:
    if (kind, name) not in ledger.names:
        raise Refused("unknown-name", f"no plan has had the {kind} {name!r}")


def require_in_time(report: Report, folded_before_ms: int, now_ms: int) -> None:
    if report.time_ms < folded_before_ms:
        raise Refused("too-old", f"slots before {iso(folded_before_ms)} are closed")
    if report.time_ms > now_ms + _CLOCK_SLACK_MS:
        raise Refused("too-early", f"the slot at {iso(report.time_ms)} has not begun")


def mismatch(report: Report, order: Order | None) -> Doubt | None:
    """Why a report does not answer the order for its satellite and time, if so."""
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
    if report.secret_bits > report.detections:
        return Doubt("implausible", f"it has only {report.detections} detections")
    most_bits = max(_MOST_TIMES_EXPECTED * order.expected_bits, order.best_night_bits)
    if report.secret_bits > most_bits + _SPARE_BITS:
        return Doubt("implausible", f"a clear sky should give {order.expected_bits} bits")
    return None
