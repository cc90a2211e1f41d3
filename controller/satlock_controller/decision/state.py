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

Network = Callable[[Singles], Singles]
Choice = Any
"""What the satellites are to do: a slot's sorted option indexes, or the contacts in force."""


def as_indexes(choice: Ints | InForce) -> Ints:
    """Return a choice that was made in slots. Raises ValueError for any other."""
    if not isinstance(choice, np.ndarray):
        raise ValueError("the choice was not made in slots")
    return choice


def as_in_force(choice: Ints | InForce) -> InForce:
    """Return a choice that was made in contacts. Raises ValueError for any other."""
    if not isinstance(choice, InForce):
        raise ValueError("the choice was not made in contacts")
    return choice


def restored_choice(stored: Ints | tuple[Any, ...]) -> Ints | InForce:
    """Return a choice as it was before the ledger stored it, which keeps no tuple's type."""
    return stored if isinstance(stored, np.ndarray) else InForce(*stored)


class DeviceReadings(Protocol):
    def sky(self, plan: Plan, slot: int) -> Floats:
        """[stations] The chance of clear sky."""

    def links(self, plan: Plan, slot: int) -> Bools:
        """[satellites, stations] False where a link is known to be out."""

    def silent(self, plan: Plan, slot: int) -> Bools:
        """[satellites] Those in service that cannot be told anything now."""

    def alarm(self, name: str, about: tuple[str, ...]) -> None: ...


class Rights(NamedTuple):
    """Station time, as rows of a station, a start and an end in UTC ms. No two rows touch."""

    held: Ints
    taken: Ints
    """By other satellites, as far as is known."""


class Observation(NamedTuple):
    slot: int
    clear: Floats
    """[stations] The chance of clear sky: 1 or 0 where the reading is fresh."""
    available: Bools
    """[satellites, stations] False where a link is known to be out."""
    accounts: Accounts
    silent: Bools | None = None
    """[satellites] Under contacts: these keep the timeline that they have."""
    rights: Rights | None = None
    """For a satellite that shares the stations with other controllers."""


class Decision(NamedTuple):
    chosen: Choice
    fallback: str = ""
    """Why the policy was not followed as it should be, if it was not."""
    capped: bool = False
    """The packing hit its node cap, so a better one may exist."""
    wanted: Ints | None = None
    """The station time to claim, in the form of Rights. None leaves the claims as they are."""


class Decided(NamedTuple):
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
        """False decides slots as the first release did, by the network alone."""

    @abstractmethod
    def carried(self, last: Decided | None, slot: int) -> Any:
        """What the satellites are doing as `slot` begins. Another plan may have decided it."""

    @abstractmethod
    def resume(self, carried: Any, slot: int) -> None:
        """Make ready to step through `slot`. Raises ValueError if `carried` does not fit."""

    @abstractmethod
    def observe(
        self, slot: int, readings: DeviceReadings, accounts: Accounts, awaited: Callable[[], Floats]
    ) -> Observation:
        """`awaited` gives [satellites, stations] the key that reports are expected to bring."""

    @abstractmethod
    def step(self, seen: Observation) -> Decision: ...

    @abstractmethod
    def in_words(self, chosen: Choice) -> list[str]: ...

    def missing(self) -> str:
        """What the policy lacks, and so what is being done instead, if anything."""
        return ""

    def busy_between(self, first: int, end: int) -> int:
        """How many of these slots need a decision."""
        return len(self._busy(first, end))

    def _busy(self, first: int, end: int) -> Ints:
        busy = self.plan.mission.busy_slots
        return busy[busy.searchsorted(first) : busy.searchsorted(end)]

    def can_rest(self, slot: int, carried: Any) -> bool:
        return False
