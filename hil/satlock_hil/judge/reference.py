"""What the judge is told of the plan that is flown, and of a sound controller's choices."""

from collections.abc import Set
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

from satlock_core.arrays import Ints
from satlock_core.contacts.contact import Contact
from satlock_core.plan.plan import Plan
from satlock_core.wire.messages import Status
from satlock_hil.judge.situation import Situation

Chosen_co = TypeVar("Chosen_co", covariant=True)


class ContactName(NamedTuple):
    """The part of a contact that stays the same while its end is revised."""

    satellite: int
    station: int
    start: int

    @staticmethod
    def of(contact: Contact) -> "ContactName":
        return ContactName(contact.satellite, contact.station, contact.start)

    def until(self, end: int) -> Contact:
        return Contact(*self, end)


class KnownPlan(NamedTuple):
    """A plan that the harness has, and its place in the flight's slots."""

    plan: Plan
    first_slot: int
    from_slot: int
    """The controller flies it from this slot, which is later than the first if it went up late."""
    cancelled_in: int | None = None
    """The operator cancelled it just before this slot."""

    @property
    def end_slot(self) -> int:
        own_end = self.first_slot + self.plan.mission.slots
        return own_end if self.cancelled_in is None else min(own_end, self.cancelled_in)


class Unknown(NamedTuple):
    why: str


class Reference(Protocol[Chosen_co]):
    """A sound controller, which chooses options in a mission of slots, and otherwise contacts."""

    @property
    def known(self) -> KnownPlan | None:
        """The latest plan that the controller was given, if the harness has it."""

    def follow(self, known: KnownPlan) -> None: ...

    def choose(self, situation: Situation, status: Status) -> Set[Chosen_co] | Unknown:
        """Return the options that it would command, or the contacts that it would keep."""


@runtime_checkable
class ContactReference(Reference[Contact], Protocol):
    """A reference for contacts carries them on, so it must be asked about each slot in turn."""

    @property
    def wanted(self) -> Ints | None:
        """The station time that its last choice would claim, as rows of a station, a start and an
        end in UTC ms; or None if it would leave its claims as they are.
        """

    def expects_key(self, contact: ContactName) -> bool:
        """Return whether a contact should have made key, by the sky that was seen."""

    def start_afresh(self) -> None:
        """Go on with no contact in force, and no report awaited."""
