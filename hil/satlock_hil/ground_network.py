"""Where a flight's controllers run, whom each can hear, and how plans reach them.

A flight has one controller on the ground, or one on board each satellite. The bench and the
simulator both fly either fleet through this module.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from satlock_core.arrays import Bools
from satlock_core.contacts.mission import as_contacts
from satlock_core.contacts.reservations import Reservations
from satlock_core.errors import InputError
from satlock_core.mission.mission import Mission
from satlock_core.plan.one_satellite import for_satellite
from satlock_core.plan.plan import Plan
from satlock_core.wire.messages import Status
from satlock_hil.devices.truth import AnyTruth, ContactTruth


class Placement(ABC):
    """The place where one controller runs, which settles what it commands and whom it hears."""

    name: str
    """The satellite that the controller is on board, or nothing if it is on the ground."""
    truth: AnyTruth
    """What really happens, in a mission of just the satellites that this controller commands."""
    is_on_the_ground: ClassVar[bool]
    """A controller there always hears the stations, and new plans start from its present status."""

    @abstractmethod
    def stations_heard(self, slot: int) -> Bools:
        """Return which stations [stations] it can exchange messages with in a slot."""

    @abstractmethod
    def is_reachable(self, slot: int) -> bool:
        """Return whether the planner can send it a plan, and read its status, in a slot."""

    @abstractmethod
    def turning_slots(self) -> set[int]:
        """Return the slots on either side of each moment when it gains or loses the ground."""

    @abstractmethod
    def own_part(self, plan: Plan, reservations: Reservations) -> Plan:
        """Return as much of a plan as this controller is sent."""

    @abstractmethod
    def own_deliveries(self, status: Status) -> Mapping[str, int]:
        """Return the bits by demand that this controller adds to the mission's progress."""


class OnGround(Placement):
    """The controller commands every satellite, and the stations and the planner are beside it."""

    is_on_the_ground = True

    def __init__(self, truth: AnyTruth) -> None:
        self.name, self.truth = "", truth
        self._everyone = np.ones(len(truth.mission.stations), dtype=bool)

    def stations_heard(self, slot: int) -> Bools:
        return self._everyone

    def is_reachable(self, slot: int) -> bool:
        return True

    def turning_slots(self) -> set[int]:
        return set()

    def own_part(self, plan: Plan, reservations: Reservations) -> Plan:
        return plan

    def own_deliveries(self, status: Status) -> Mapping[str, int]:
        return status.progress


class OnBoard(Placement):
    """The controller commands one satellite, and hears only the stations that see it.

    Once the mission is over it hears them all, as it would on its next pass.
    """

    is_on_the_ground = False

    def __init__(self, whole: ContactTruth, first_plan: Plan, index: int) -> None:
        coverage = whole.mission.coverage
        self.index, self.name = index, whole.mission.satellites[index]
        alone = for_satellite(Plan.unsolved(whole.mission, first_plan.outlook), self.name).mission
        if alone.has_use:  # its share of each stock is set by the first plan
            first = for_satellite(first_plan, self.name)
            shares = zip(first.mission.demands, first.opening.stock.tolist(), strict=True)
            alone = replace(alone, demands=tuple(replace(d, stock_bits=bits) for d, bits in shares))
        self.truth = replace(whole, mission=as_contacts(alone))
        self._seen = coverage.seen_by(index)
        self._seen[-1] = True
        self._commanded = np.asarray(self._seen[:, list(coverage.command_stations)].any(axis=1))

    def stations_heard(self, slot: int) -> Bools:
        return np.asarray(self._seen[slot])

    def is_reachable(self, slot: int) -> bool:
        return bool(self._commanded[slot])

    def turning_slots(self) -> set[int]:
        heard = np.stack([self._commanded, self._seen.any(axis=1)])[:, :-1]
        last_before = np.flatnonzero(np.diff(heard).any(axis=0))
        return {*last_before.tolist(), *(last_before + 1).tolist()}

    def own_part(self, plan: Plan, reservations: Reservations) -> Plan:
        return for_satellite(plan, self.name, reservations)

    def own_deliveries(self, status: Status) -> Mapping[str, int]:
        # Its progress also counts what the other satellites had delivered when its plan was made.
        return status.demands


class GroundNetwork:
    """The controllers' placements, and the plans that wait to go up to them."""

    def __init__(self, truth: AnyTruth, first_plan: Plan | None, *, onboard: bool) -> None:
        """Place the controllers. A `first_plan` of None is for a ground one that holds its own."""
        self.mission = mission = truth.mission
        self.placements: list[Placement] = [OnGround(truth)]
        if onboard:
            assert isinstance(truth, ContactTruth) and first_plan
            self.placements = [
                OnBoard(truth, first_plan, s) for s in range(len(mission.satellites))
            ]
        self._reservations = Reservations()
        self._unsent: dict[Placement, Plan] = {}
        if first_plan:
            self.publish(first_plan)

    def publish(self, plan: Plan) -> None:
        """Reserve a plan's station time, and let the plan replace any that waits to go up."""
        if len(self.placements) > 1:
            self._reservations.extend(plan.mission, plan.schedule)
        self._unsent = dict.fromkeys(self.placements, plan)

    def take_upload(self, placement: Placement, slot: int) -> Plan | None:
        """Return the plan that waits for a controller, unless it is over by this slot."""
        plan = self._unsent.pop(placement, None)
        if plan is None or plan.mission.end_ms <= self.mission.time_ms(slot):
            return None
        return placement.own_part(plan, self._reservations)


def require_contacts(mission: Mission) -> None:
    """Raise unless the mission can be flown with a controller on board each satellite."""
    if mission.unit != "contact":
        raise InputError(f'{mission.name}: --onboard needs contacts; set [rules] unit = "contact"')
