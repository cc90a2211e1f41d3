"""The ledger holds at least the key that it acknowledged, and at most what was sent to it."""

from collections import Counter

from satlock_core.mission.mission import Mission
from satlock_core.wire.messages import Report, Status
from satlock_hil.judge.evidence import Evidence
from satlock_hil.judge.verdict import Verdict


class LedgerCheck:
    def __init__(
        self, verdict: Verdict, mission: Mission, opening: Status, evidence: Evidence
    ) -> None:
        self._verdict, self._evidence = verdict, evidence
        self._pooled = bool(mission.relay.pooled_stations)
        self._acknowledged = self._counted(opening)
        self._in_doubt: set[Report] = set()

    def note(self, report: Report) -> None:
        """A true one, which had no receipt before."""
        self._in_doubt.add(report)

    def check(self, when: str, status: Status) -> None:
        doubted: Counter[str] = Counter()
        for report in list(self._in_doubt):
            name = f"{report.satellite} to {report.target}" if self._pooled else report.target
            if report in self._evidence.receipted:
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
