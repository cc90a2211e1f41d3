"""A clock step is shown, and no time is commanded twice."""

from collections.abc import Sequence

from satlock_core.wire.messages import Command, Message, Status
from satlock_hil.judge.verdict import Verdict

NOTICED_STEP_MS = 600_000


def check_no_work(verdict: Verdict, when: str, replies: Sequence[Message]) -> None:
    """At the stepped time, either the slot was decided already or no terminal has been heard."""
    for reply in replies:
        if isinstance(reply, Command):
            verdict.fail("clock", f"{when}: {reply.satellite} got a command as the clock stepped")


def check_holding(verdict: Verdict, when: str, status: Status) -> None:
    """At a time that has been decided before."""
    if status.mode != "holding" or "clock" not in status.alarms:
        verdict.fail(
            "clock",
            f"{when}: at a time already decided, the mode is {status.mode} and the alarms are "
            f"{sorted(status.alarms)}, not holding with the alarm clock",
        )
