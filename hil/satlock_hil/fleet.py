"""The one loop that flies a fleet of controllers through a mission, and plans again on the way.

A controller on the ground is a fleet of one. The bench flies real controllers through this loop,
and evaluation flies simulated ones, so the two agree on when everything happens.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from satlock_core.arrays import Ints
from satlock_core.contacts.contact import Contacts
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.plan.plan import Plan
from satlock_hil.ground_network import GroundNetwork, Placement

_LANDING_ROUNDS = 3  # last reports, then the pairings that they allow, then confirmations


class Replanning(NamedTuple):
    """When the ground plans again, and how."""

    slots: Collection[int]
    plan: Callable[[int, Accounts, Ints], Plan]
    """From the slot, the accounts and the pointing, this makes a plan that starts in that slot."""


class Flown(NamedTuple):
    """What the controllers ordered in a flight."""

    chosen: Ints
    """The options that were commanded, sorted; or the contacts, in order of their start."""
    pairings: list[Pairing]
    """Each pairing has the slot in which its satellite carried it out."""


class Member(Protocol):
    """One controller of a fleet, with the devices that it commands."""

    placement: Placement

    def slots_to_fly(self) -> Iterable[int]:
        """Return the slots in which it may have something to do. The rest are passed over."""

    def listen(self, slot: int) -> None:
        """Let the devices say what they have to, just before a slot begins."""

    def reported_accounts(self, slot: int) -> Accounts:
        """Return the member's accounts as the planner last heard them, drained to a slot."""

    def pointing(self, slot: int) -> Ints:
        """Return the target [satellites] that each of its satellites has as a slot begins."""

    def is_reachable(self, slot: int) -> bool:
        """Return whether a plan can reach it in a slot."""

    def upload(self, plan: Plan, slot: int) -> None:
        """Give it a plan, just before a slot begins."""

    def decide(self, slot: int) -> None:
        """Begin a slot, and let the devices carry out their orders through it."""

    def land(self, slot: int) -> None:
        """Go through one round of last messages, at or after the mission's end."""

    def come_to_rest(self) -> None:
        """Let the key that is still on its way arrive, after the last round."""

    def flown(self) -> Flown:
        """Return what it ordered, with its satellites numbered as in its own mission."""


def fly_fleet(
    network: GroundNetwork,
    fleet: Sequence[Member],
    replanning: Replanning | None,
    before_slot: Callable[[int], None],
    after_decision: Callable[[int, str], None] = lambda slot, name: None,
) -> Flown:
    """Fly the members, which are in the order of the network's placements, and land them.

    Each takes its whole turn in a slot before the next does, so that the stations see their
    claims in one fixed order.
    """
    replan_slots = set(replanning.slots if replanning else ())
    awake = defaultdict(list)
    for member in fleet:
        for slot in {0, *member.slots_to_fly(), *member.placement.turning_slots(), *replan_slots}:
            awake[slot].append(member)
    for slot in sorted(awake):
        before_slot(slot)
        for member in awake[slot]:
            member.listen(slot)
            if replanning and slot in replan_slots and member is fleet[0]:
                pointing = np.concatenate([one.pointing(slot) for one in fleet])
                network.publish(replanning.plan(slot, _reported_accounts(fleet, slot), pointing))
            if member.is_reachable(slot) and (plan := network.take_upload(member.placement, slot)):
                member.upload(plan, slot)
            member.decide(slot)
            after_decision(slot, member.placement.name)
    for member in fleet:
        # Under a radio, a satellite's last reports wait for its next command pass.
        mission = member.placement.truth.mission
        for slot in sorted({mission.slots, *mission.coverage.closing_slots.tolist()}):
            for _ in range(_LANDING_ROUNDS):
                member.land(slot)
        member.come_to_rest()
    return _together([member.flown() for member in fleet])


def _reported_accounts(fleet: Sequence[Member], slot: int) -> Accounts:
    parts = [member.reported_accounts(slot) for member in fleet]
    return Accounts(
        np.concatenate([part.pools for part in parts]),
        np.sum([part.delivered for part in parts], axis=0),
        np.sum([part.stock for part in parts], axis=0),
    )


def _together(parts: list[Flown]) -> Flown:
    """Join the members' orders. Where there are several, each commanded one satellite."""
    if len(parts) == 1:
        return parts[0]
    contacts, pairings = [], []
    for satellite, part in enumerate(parts):
        contacts += [one._replace(satellite=satellite) for one in Contacts.of(part.chosen).each()]
        pairings += [one._replace(satellite=satellite) for one in part.pairings]
    pairings.sort(key=lambda pairing: pairing.slot)
    return Flown(Contacts.of(contacts).in_order().rows(), pairings)
