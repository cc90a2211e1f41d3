"""What the judge is told of the plan that is flown, and of a sound controller's choices."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

from satlock_core.plan.plan import Plan
from satlock_core.wire.messages import Status
from satlock_hil.judge.situation import Situation

ContactName = tuple[int, int, int]
"""A contact's satellite, station and first slot."""


class KnownPlan(NamedTuple):
    plan: Plan
    first_slot: int


class Unknown(NamedTuple):
    why: str


class Reference(Protocol):
    known: KnownPlan | None
    """The plan that should be running, if the harness has it."""

    def choose(self, situation: Situation, status: Status) -> set[Any] | Unknown:
        """The options that a sound controller would command, or the contacts that it keeps."""


@runtime_checkable
class ContactReference(Reference, Protocol):
    """It carries its own contacts from slot to slot, so it must be asked about each in turn."""

    def expects_key(self, contact: ContactName) -> bool:
        """By the sky that was seen."""

    def start_afresh(self) -> None:
        """With no contact in force, and no report awaited."""
