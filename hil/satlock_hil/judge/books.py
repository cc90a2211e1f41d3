"""The checks on a controller's books: its receipts, ledger, pools and counters."""

from collections import Counter
from collections.abc import Container, Iterable, Mapping

from satlock_core.mission.mission import Mission
from satlock_core.times import iso
from satlock_core.wire.messages import Pool, Receipt, Report, Status
from satlock_hil.devices.key_store import PoolName
from satlock_hil.devices.terminals import Terminals
from satlock_hil.judge.evidence import Evidence, Exchange
from satlock_hil.judge.verdict import Verdict


def check_receipts(
    verdict: Verdict,
    exchange: Exchange,
    true_reports: Container[Report],
    accepted: Iterable[Report],
) -> None:
    """Check that every report got a receipt, and that only the false ones were held.

    The repeat of one that an operator may have `accepted` need not be held again.
    """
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
    unheld = {(one.satellite, one.time_ms, False) for one in accepted} & (given - due)
    given = given - unheld | {(satellite, time_ms, True) for satellite, time_ms, _ in unheld}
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
    surely_held = evidence.receipted - evidence.unordered
    least, most = (len(some - evidence.key_bits.keys()) for some in (surely_held, evidence.sent))
    held = status.held_reports - opening.held_reports
    if not least <= held <= most:
        verdict.fail("receipts", f"the status shows {held} held reports, but {least} were false")


class LedgerCheck:
    """The ledger holds at least the key that it acknowledged, and at most what was sent to it."""

    def __init__(
        self, verdict: Verdict, mission: Mission, opening: Status, evidence: Evidence
    ) -> None:
        self._verdict, self._evidence = verdict, evidence
        self._pooled = bool(mission.relay.pooled_stations)
        self._acknowledged = self._counted(opening)
        self._in_doubt: set[Report] = set()

    def note(self, report: Report) -> None:
        """Take note of a true report that had no receipt before."""
        self._in_doubt.add(report)

    def correct(self, before: Status, after: Status) -> None:
        """Count the key that an operator's word has added."""
        self._acknowledged += self._counted(after) - self._counted(before)

    def check(self, when: str, status: Status) -> None:
        doubted: Counter[str] = Counter()
        for report in list(self._in_doubt):
            name = f"{report.satellite} to {report.target}" if self._pooled else report.target
            if report not in self._evidence.key_bits:  # it has been held since, and rightly
                self._in_doubt.remove(report)
            elif report in self._evidence.receipted:
                self._in_doubt.remove(report)
                self._acknowledged[name] += self._evidence.key_bits[report]
            else:
                doubted[name] += self._evidence.key_bits[report]
        counted = self._counted(status)
        for name in sorted(counted.keys() | self._acknowledged.keys()):
            least = self._acknowledged[name]
            if not least <= counted[name] <= least + doubted[name]:
                self._verdict.fail(
                    "ledger",
                    f"{when}: {name} has {counted[name]} bits, but {least} secret ones were "
                    f"acknowledged and {least + doubted[name]} reported",
                )
        if status.delivered_bits != sum(status.demands.values()):
            self._verdict.fail("ledger", f"{when}: delivered_bits is not the sum over the demands")

    def _counted(self, status: Status) -> Counter[str]:
        if self._pooled:
            return Counter({f"{p.satellite} to {p.station}": p.in_bits for p in status.pools})
        return Counter(status.demands)


def check_pools(
    verdict: Verdict,
    when: str,
    status: Status,
    terminals: Terminals,
    evidence: Evidence,
    misdated: Mapping[PoolName, str],
    corrected: Container[PoolName],
) -> None:
    """Check that the ledger's pools are the terminals' own.

    A pool whose reports are still on their way may show less, but never more.
    A ledger has the `misdated` ones paired too late or filled too early, so it may find them full
    when they were not, and drop more. The `corrected` ones have a capacity, and have had key
    written off or adopted, so how much room a block found is open.
    """
    store = terminals.store
    awaited = {
        (report.satellite, report.target)
        for report in terminals.unacknowledged.values()
        if report not in evidence.receipted
    }
    shown = {(pool.satellite, pool.station): pool for pool in status.pools}
    for name in sorted(shown.keys() | store.left.keys()):
        own = store.left[name], store.paired[name], store.dropped[name]
        theirs = _parts(shown[name]) if name in shown else (0, 0, 0)
        within = all(0 <= a <= b for a, b in zip(theirs, own, strict=True))
        if theirs == own or (name in awaited and within):
            continue
        lower = 0 <= theirs[0] <= own[0] and theirs[1] == own[1] and sum(theirs) <= sum(own)
        if name in corrected and theirs[1] == own[1]:
            verdict.skip("pools", "a pool with a capacity was corrected, so its room is open")
        elif name in misdated and lower:
            verdict.skip("pools", f"{misdated[name]}, so its time is open")
        else:
            verdict.fail(
                "pools",
                f"{when}: {' to '.join(name)} has {theirs} bits left, paired and dropped, "
                f"but its terminal has {own}",
            )


def _parts(pool: Pool) -> tuple[int, int, int]:
    return pool.left_bits, pool.paired_bits, pool.dropped_bits


_JUDGED = ("slots", "reports", "repeats", "qber_aborts", "no_light")


class CounterCheck:
    """The counters agree with what happened, and none shows a missed slot."""

    def __init__(self, verdict: Verdict, opening: Status) -> None:
        self._verdict = verdict
        self.count_from(opening)

    def count_from(self, status: Status) -> None:
        """Count afresh, since a restart zeroes the counters and a clock step adds slots."""
        self._start = Counter(status.counters)
        self._least: Counter[str] = Counter()
        self._most: Counter[str] = Counter()

    def expect(self, name: str, *, surely: bool) -> None:
        self._least[name] += surely
        self._most[name] += 1

    def check(self, when: str, status: Status) -> None:
        gained = Counter(status.counters)
        gained.subtract(self._start)
        if gained["missed_slots"] > 0:
            self._verdict.fail("deadlines", f"{when}: {gained['missed_slots']} slots were missed")
            self._start["missed_slots"] += gained["missed_slots"]
            self._least["slots"] -= gained["missed_slots"]
        for name in _JUDGED:
            if not self._least[name] <= gained[name] <= self._most[name]:
                self._verdict.fail(
                    "counters", f"{when}: {name} rose by {gained[name]}, not {self._least[name]}"
                )
                self._least[name] = self._most[name] = gained[name]
