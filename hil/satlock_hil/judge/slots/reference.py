"""What the judge is told of the plan that is flown, and of a sound controller's choices."""

from typing import NamedTuple, Protocol

from satlock_core.plan.plan import Plan
from satlock_core.wire.messages import Status
from satlock_hil.judge.slots.situation import Situation


class KnownPlan(NamedTuple):
    plan: Plan
    first_slot: int


class Unknown(NamedTuple):
    why: str


class Reference(Protocol):
    known: KnownPlan | None
    """The plan that should be running, if the harness has it."""

    def choose(self, situation: Situation, status: Status) -> set[int] | Unknown:
        """The options that a sound controller would command."""
