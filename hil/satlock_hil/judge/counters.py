"""The counters agree with what happened, and none shows a missed slot."""

from collections import Counter

from satlock_core.wire.messages import Status
from satlock_hil.judge.verdict import Verdict

_JUDGED = ("slots", "reports", "repeats", "qber_aborts", "no_light")


class CounterCheck:
    def __init__(self, verdict: Verdict, opening: Status) -> None:
        self._verdict = verdict
        self.count_from(opening)

    def count_from(self, status: Status) -> None:
        """A restart zeroes the counters, and a clock step adds slots of its own."""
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
