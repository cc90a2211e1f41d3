"""All that sets live relay apart from stored. A mission chooses one, as `Mission.relay`."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from satlock_core.arrays import NONE, Floats, Ints


class Network(Protocol):
    """The parts of a mission from which its relay's tables follow."""

    @property
    def satellites(self) -> tuple[str, ...]: ...

    @property
    def stations(self) -> tuple[str, ...]: ...

    @property
    def terminals(self) -> tuple[int, ...]: ...

    @property
    def demand_names(self) -> tuple[str, ...]: ...

    @property
    def ends(self) -> Ints: ...


class Balances(Protocol):
    """The two places in a mission's accounts that key can go to."""

    @property
    def pools(self) -> Floats: ...

    @property
    def delivered(self) -> Floats: ...


class RelayRules(ABC):
    target_kind: str
    targets: tuple[str, ...]
    target_room: Ints
    """[targets] How many options each target takes in one slot."""
    target_stations: Ints
    """[targets, 2] The stations that it takes to serve each target."""
    demand_targets: Ints
    """[demands, n] The n targets from each of which one delivered bit takes one bit."""
    account_row: Ints
    """[satellites] The row of `yield_accounts` that each satellite's key goes to."""
    pooled_stations: tuple[str, ...]
    """The stations for which satellites hold key."""
    satellites_per_option: int
    """The most satellites that one option can use."""
    charges_largest_option: bool
    """Whether a handover costs a share of the satellite's largest option, and not of its own."""
    why_unreachable: str

    @abstractmethod
    def yield_accounts(self, accounts: Balances) -> Floats:
        """Return a view [rows, targets] of the accounts that options' key goes into."""


class LiveRelay(RelayRules):
    """An option links both ends of a demand, and its key is delivered at once."""

    target_kind = "demand"
    pooled_stations = ()
    satellites_per_option = 2
    charges_largest_option = True
    why_unreachable = "never in view together"

    def __init__(self, mission: Network) -> None:
        self.targets = mission.demand_names
        self.target_room = np.ones(len(self.targets), np.int64)
        self.target_stations = mission.ends
        self.demand_targets = np.arange(len(self.targets))[:, None]
        self.account_row = np.zeros(len(mission.satellites), np.int64)

    def yield_accounts(self, accounts: Balances) -> Floats:
        return accounts.delivered[None, :]


class StoredRelay(RelayRules):
    """An option is one downlink, and its key waits on board until it is paired."""

    target_kind = "station"
    satellites_per_option = 1
    charges_largest_option = False
    why_unreachable = "no satellite gets key from both ends"

    def __init__(self, mission: Network) -> None:
        self.targets = self.pooled_stations = mission.stations
        self.target_room = np.array(mission.terminals, np.int64)
        self.target_stations = np.array([(g, NONE) for g in range(len(self.targets))], np.int64)
        self.demand_targets = mission.ends
        self.account_row = np.arange(len(mission.satellites))

    def yield_accounts(self, accounts: Balances) -> Floats:
        return accounts.pools


RELAYS: dict[str, type[LiveRelay | StoredRelay]] = {"live": LiveRelay, "stored": StoredRelay}
