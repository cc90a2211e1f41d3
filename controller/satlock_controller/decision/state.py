"""What goes into the step and what comes out, in either unit."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from satlock_controller.decision.in_force import InForce
from satlock_controller.decision.network import Singles
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.names import Policy
from satlock_core.plan.plan import Plan
from satlock_core.wire.alarms import Alarm

Network = Callable[[Singles], Singles]
Choice = Ints | InForce
"""What the satellites are to do. Under contacts it is the contacts in force. Under slots it is the
options' sorted indexes or, when carried into the next slot, each satellite's target.
"""


def as_indexes(choice: Choice) -> Ints:
    """Return a choice that was made in slots. Raise ValueError for any other."""
    if not isinstance(choice, np.ndarray):
        raise ValueError("the choice was not made in slots")
    return choice


def as_in_force(choice: Choice) -> InForce:
    """Return a choice that was made in contacts. Raise ValueError for any other."""
    if not isinstance(choice, InForce):
        raise ValueError("the choice was not made in contacts")
    return choice


def restored_choice(stored: Ints | tuple[Any, ...]) -> Choice:
    """Return a choice as it was before the ledger stored it, which keeps no tuple's type."""
    return stored if isinstance(stored, np.ndarray) else InForce(*stored)


class DeviceReadings(Protocol):
    def sky(self, plan: Plan, slot: int) -> Floats:
        """Return each station's chance of clear sky [stations]."""

    def links(self, plan: Plan, slot: int) -> Bools:
        """Return which links [satellites, stations] are not known to be out."""

    def graced(self, plan: Plan, slot: int) -> Bools | None:
        """Return the links [satellites, stations] that are out only for new contacts, if any."""

    def silent(self, plan: Plan, slot: int) -> Bools:
        """Return which satellites [satellites] are in service but cannot be told anything now."""

    def alarm(self, name: Alarm, about: tuple[str, ...]) -> None: ...


class Rights(NamedTuple):
    """Station time, as rows of a station, a start and an end in UTC ms. No two rows touch."""

    held: Ints
    taken: Ints
    """The time that other satellites hold, as far as is known."""


class Observation(NamedTuple):
    """All that a step is told. The order of the fields is the ledger's format."""

    slot: int
    clear: Floats
    """[stations] The chance of clear sky: 1 or 0 where the reading is fresh."""
    available: Bools
    """[satellites, stations] Whether each link is usable, as far as is known."""
    accounts: Accounts
    silent: Bools | None = None
    """[satellites] Under contacts, whether each satellite must keep the timeline that it has."""
    rights: Rights | None = None
    """The station time of a satellite that shares the stations with other controllers."""
    graced: Bools | None = None
    """[satellites, stations] The links that are not `available`, but whose contacts in progress
    may go on."""


class Decision(NamedTuple):
    chosen: Choice
    fallback: str = ""
    """The reason why the policy could not be followed, or nothing if it was."""
    capped: bool = False
    """Whether the packing hit its node cap, so that a better one may exist."""
    wanted: Ints | None = None
    """The station time to claim, in the form of Rights. None leaves the claims as they are."""


class Decided(NamedTuple):
    """A choice, with the mission and the slot that it was made for."""

    mission: Mission
    slot: int
    chosen: Choice

    @property
    def span_ms(self) -> tuple[int, int]:
        return self.mission.time_ms(self.slot), self.mission.time_ms(self.slot + 1)


class State(ABC):
    """One plan, made ready to fly under one policy."""

    def __init__(self, plan: Plan, policy: Policy, network: Network | None) -> None:
        self.plan, self.policy, self.network = plan, policy, network
        self.samples_skies = True
        """Whether slots are decided with sampled skies, which the first release did not do."""

    @abstractmethod
    def carried(self, last: Decided | None, slot: int) -> Choice:
        """Return what the satellites are doing as `slot` begins, even under another plan."""

    @abstractmethod
    def resume(self, carried: Choice, slot: int) -> None:
        """Make ready to step through `slot`. Raise ValueError if `carried` does not fit."""

    @abstractmethod
    def observe(
        self, slot: int, readings: DeviceReadings, accounts: Accounts, awaited: Callable[[], Floats]
    ) -> Observation:
        """Gather a slot's observation.

        `awaited` gives the key [satellites, stations] that reports are expected to bring.
        """

    @abstractmethod
    def step(self, seen: Observation) -> Decision:
        """Decide a slot, and note where that leaves the satellites."""

    @abstractmethod
    def in_words(self, chosen: Choice) -> list[str]:
        """Return a line for each option or contact in a choice, by name."""

    def missing(self) -> str:
        """Return what the policy lacks, if anything, and what is being done instead."""
        return ""

    def busy_between(self, first: int, end: int) -> int:
        """Return how many of the slots from `first` up to `end` need a decision."""
        return len(self._busy(first, end))

    def _busy(self, first: int, end: int) -> Ints:
        busy = self.plan.mission.busy_slots
        return busy[busy.searchsorted(first) : busy.searchsorted(end)]

    def can_rest(self, slot: int, carried: Choice) -> bool:
        """Return whether a slot can pass with no decision and no record."""
        return False
