"""What waits for an operator stays in the status until it is acknowledged, and no longer."""

from satlock_core.wire.messages import Status
from satlock_hil.judge.alarms import Expected
from satlock_hil.judge.verdict import Verdict


class NoticeCheck:
    def __init__(self, verdict: Verdict) -> None:
        self._verdict = verdict
        self._must: set[str] = set()
        self._may: set[str] = set()

    @property
    def waiting(self) -> bool:
        return bool(self._may)

    def expect(self, name: str, *, surely: bool) -> None:
        self._may.add(name)
        if surely:
            self._must.add(name)

    def acknowledged(self) -> None:
        self._must, self._may = set(), set()

    def check(self, when: str, status: Status) -> dict[str, Expected]:
        """Returns what is expected of the alarms that stand as long as their notices."""
        shown = {notice.name for notice in status.unacknowledged}
        listed_in_full = len(status.unacknowledged) < 100
        for name in sorted(self._must - shown - {"held-report"}) if listed_in_full else ():
            self._verdict.fail("alarms", f"{when}: no notice {name} waits for the operator")
        for name in sorted(shown & {"high-qber", "held-report", "clock"} - self._may):
            self._verdict.fail("alarms", f"{when}: the notice {name} has no cause")
        return {
            name: Expected.raised(must=name in self._must, may=name in self._may)
            for name in ("held-report", "clock")
        }
