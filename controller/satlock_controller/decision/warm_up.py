"""Compile every kernel, or load it from numba's cache, so that no slot waits for the compiler."""

from dataclasses import fields, replace

import numpy as np

from satlock_controller.decision.kernels import KERNELS
from satlock_controller.decision.manifest import WIDTHS
from satlock_controller.decision.state import Observation
from satlock_controller.decision.step import prepare, step
from satlock_core.arrays import NONE
from satlock_core.compiling import cache_is_writable
from satlock_core.contacts.block_key import KeyProtocol
from satlock_core.contacts.mission import ContactMission, ContactRules
from satlock_core.contacts.passes import LinkSlots, PassTable
from satlock_core.mission.mission import Demand, Mission, Rules
from satlock_core.mission.options import OptionTable
from satlock_core.mission.outlook import Outlook
from satlock_core.names import CONTACT_POLICIES, Policy, Relay
from satlock_core.plan.plan import Plan


def warm_up(policy: Policy) -> bool:
    """Fly one toy slot of each kind of mission. Returns whether that added to the cache."""
    width = WIDTHS.get(policy, (0, 1))[1]
    relays: tuple[Relay, ...] = ("live", "stored") if policy == "coordinated" else ("live",)
    for plan in map(_toy_plan, relays):
        state = prepare(plan, policy, lambda inputs: np.zeros((len(inputs), width), np.float32))
        step(state, Observation(0, np.ones(2), np.ones((1, 2), dtype=bool), plan.opening))
    if policy in CONTACT_POLICIES:
        plan = _toy_contacts()
        seen = Observation(0, np.ones(2), np.ones((1, 2), dtype=bool), plan.opening)
        step(prepare(plan, policy), seen)
    return cache_is_writable() and any(compiled.stats.cache_misses for compiled in KERNELS)


def _toy_plan(relay: Relay) -> Plan:
    table = OptionTable(
        slot_start=np.array([0, 1]),
        target=np.array([0]),
        satellites=np.array([[0, NONE]]),
        stations=np.array([[0, 1 if relay == "live" else NONE]]),
        transmittance=np.ones((1, 3)),
        bits=np.ones(1),
    )
    rules = Rules(relay, objective="max-min")
    mission = Mission(
        "toy", 0, 1, ("S",), ("A", "B"), (1, 1), (Demand("A-B", (0, 1)),), rules, table
    )
    unsolved = Plan.unsolved(mission, Outlook(np.ones((1, 2)), np.ones(2)))
    return replace(unsolved, schedule=np.array([0]))  # only a schedule gives pools their prices


def _toy_contacts() -> Plan:
    """One pass of one slot, with enough detections for a key."""
    slots, zero = _toy_plan("stored"), np.zeros(1, np.int64)
    counts = np.array([[8e7, 1e7, 1e2, 4e5, 5e4, 5e1]])
    passes = PassTable.of(LinkSlots(zero, zero, zero, zero, counts, np.zeros((1, 2))), 10_000)
    protocol = KeyProtocol((0.8, 0.1, 0.0), (0.4, 0.4, 0.2), 0.5, 1.16, 1e-9, 1e-15, 0, 0.0)
    shared = {field.name: getattr(slots.mission, field.name) for field in fields(Mission)}
    shared["slot_ms"] = 10_000
    rules = ContactRules((0, 0), 0, None, protocol)
    mission = ContactMission(**shared, contact_rules=rules, passes=passes)
    return Plan.unsolved(mission, slots.outlook)
