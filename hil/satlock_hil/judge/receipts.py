"""Every report gets a receipt, and only the false ones are held."""

from collections.abc import Container

from satlock_core.times import iso
from satlock_core.wire.messages import Receipt, Report, Status
from satlock_hil.judge.evidence import Evidence, Exchange
from satlock_hil.judge.verdict import Verdict


def check_receipts(verdict: Verdict, exchange: Exchange, true_reports: Container[Report]) -> None:
    due = {
        (message.satellite, message.time_ms, message not in true_reports)
        for message in exchange.sent
        if isinstance(message, Report)
    }
    given = {
        (reply.satellite, reply.time_ms, bool(reply.held))
        for reply in exchange.replies
        if isinstance(reply, Receipt)
    }
    for satellite, time_ms, false in sorted(due - given):
        if (satellite, time_ms, not false) in given - due:
            what = "was false, but was not held" if false else "was true, but was held"
        elif exchange.whole:
            what = "got no receipt"
        else:
            continue
        verdict.fail("receipts", f"the report of {satellite} for {iso(time_ms)} {what}")
    for satellite, time_ms, held in sorted(given - due) if exchange.whole else ():
        if (satellite, time_ms, not held) not in due:
            verdict.fail("receipts", f"{satellite} got a receipt for {iso(time_ms)} unasked")


def check_held_count(verdict: Verdict, opening: Status, status: Status, evidence: Evidence) -> None:
    least, most = (len(s - evidence.key_bits.keys()) for s in (evidence.receipted, evidence.sent))
    held = status.held_reports - opening.held_reports
    if not least <= held <= most:
        verdict.fail("receipts", f"the status shows {held} held reports, but {least} were false")
