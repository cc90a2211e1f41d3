"""Whether a terminal's report may be counted."""

from satlock_controller.storage.ledger import Ledger
from satlock_core.mission.relay import RELAYS
from satlock_core.times import iso
from satlock_core.wire.messages import Refused, Report

_CLOCK_SLACK_MS = 60_000  # how far ahead of our clock a report's slot may begin


def require_known(ledger: Ledger, kind: str, name: str) -> None:
    if (kind, name) not in ledger.names:
        raise Refused("unknown-name", f"no plan has had the {kind} {name!r}")


def is_new(report: Report, ledger: Ledger, now_ms: int) -> bool:
    """False for a repeat. Raises Refused for one that cannot be counted."""
    require_known(ledger, "satellite", report.satellite)
    require_known(ledger, RELAYS[report.relay].target_kind, report.target)
    if ledger.has_report(report):
        return False
    if report.time_ms < ledger.folded_before_ms:
        raise Refused("too-old", f"slots before {iso(ledger.folded_before_ms)} are closed")
    if report.time_ms > now_ms + _CLOCK_SLACK_MS:
        raise Refused("too-early", f"the slot at {iso(report.time_ms)} has not begun")
    return True
