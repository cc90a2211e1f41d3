"""The checks on what an operator is shown: alarms, notices and a clock that has stepped."""

from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

from satlock_core.wire.alarms import LATCHED, Alarm
from satlock_core.wire.messages import Command, Message, Status
from satlock_hil.judge.verdict import Verdict

_ANYTHING = "*"
_NEED_A_CAUSE = Alarm.HIGH_QBER, Alarm.NO_LIGHT, Alarm.RESTORED, Alarm.VOIDED_DELIVERY


class Expected(NamedTuple):
    """What an alarm must name, and what it may name besides."""

    must: Set[str] = frozenset()
    may: Set[str] = frozenset()

    @staticmethod
    def raised(*, must: bool, may: bool = False) -> "Expected":
        """Return the expectation of an alarm whose wording is the controller's own."""
        return Expected({_ANYTHING} if must else set(), {_ANYTHING} if must or may else set())


EITHER = Expected.raised(must=False, may=True)


def wrong_alarms(status: Status, expected: Mapping[str, Expected]) -> list[str]:
    """Return what is wrong with the alarms. One that is not `expected` must not be there."""
    wrong = []
    for name in sorted(status.alarms.keys() | expected.keys()):
        must, may = expected.get(name, Expected())
        shown = set(status.alarms.get(name, ()))
        if must and not shown:
            wrong.append(f"the alarm {name} was not raised")
        elif missing := must - shown - {_ANYTHING}:
            wrong.append(f"the alarm {name} leaves out {min(missing)}")
        elif _ANYTHING not in may and (extra := shown - set(must) - set(may)):
            wrong.append(f"the alarm {name} has no cause: {min(extra)}")
    return wrong


class NoticeCheck:
    """What waits for an operator stays in the status until it is acknowledged, and no longer."""

    def __init__(self, verdict: Verdict) -> None:
        self._verdict = verdict
        self._must: set[str] = set()
        self._may: set[str] = set()
        self.unreported = Expected()
        """What is expected of `unreported-contact` now. A report clears it, with no operator."""
        self.darkness_has_cause = False
        self.were_just_acknowledged = False
        """The operator has acknowledged since the last status, so a new notice may be gone."""

    @property
    def waiting(self) -> bool:
        return bool(self._may)

    def expect(self, name: Alarm, *, surely: bool) -> None:
        self._may.add(name)
        if surely:
            self._must.add(name)

    def acknowledged(self) -> None:
        self._must, self._may, self.were_just_acknowledged = set(), set(), True

    def check(self, when: str, status: Status) -> dict[str, Expected]:
        """Check the notices, and return what is expected of the alarms that stand with them."""
        shown, self.were_just_acknowledged = {one.name for one in status.unacknowledged}, False
        listed_in_full = len(status.unacknowledged) < 100
        for name in sorted(self._must - shown - {Alarm.HELD_REPORT}) if listed_in_full else ():
            self._verdict.fail("alarms", f"{when}: no notice {name} waits for the operator")
        caused = self._may | ({Alarm.NO_LIGHT} if self.darkness_has_cause else set())
        caused |= {Alarm.UNREPORTED_CONTACT} if self.unreported.may else set()
        for name in sorted(shown & {*_NEED_A_CAUSE, *LATCHED} - caused):
            self._verdict.fail("alarms", f"{when}: the notice {name} has no cause")
        return {
            name: Expected.raised(must=name in self._must, may=name in self._may)
            for name in LATCHED
        } | {Alarm.UNREPORTED_CONTACT: self.unreported}


NOTICED_STEP_MS = 600_000


def check_no_work(verdict: Verdict, when: str, replies: Sequence[Message]) -> None:
    """Check that no command came at a stepped time: it was decided, or no terminal was heard."""
    for reply in replies:
        if isinstance(reply, Command):
            verdict.fail("clock", f"{when}: {reply.satellite} got a command as the clock stepped")


def check_holding(verdict: Verdict, when: str, status: Status) -> None:
    """Check that the controller holds, with its alarm, at a time that it has decided before."""
    if status.mode != "holding" or Alarm.CLOCK not in status.alarms:
        verdict.fail(
            "clock",
            f"{when}: at a time already decided, the mode is {status.mode} and the alarms are "
            f"{sorted(status.alarms)}, not holding with the alarm clock",
        )
