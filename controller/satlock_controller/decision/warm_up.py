"""Compile every kernel, or load it from numba's cache, so that no slot waits for the compiler."""

from dataclasses import fields, replace

import numpy as np

from satlock_controller.decision.kernels import KERNELS
from satlock_controller.decision.manifest import WIDTHS
from satlock_controller.decision.state import Observation
from satlock_controller.decision.step import prepare, step
from satlock_core.arrays import NONE
from satlock_core.compiling import cache_is_writable
from satlock_core.contacts.link_model import EXAMPLE_LINK_MODELS, StoredLinkModel
from satlock_core.contacts.mission import ContactMission, ContactRules
from satlock_core.contacts.passes import LinkSlots, PassTable
from satlock_core.mission.mission import Demand, Mission, Rules
from satlock_core.mission.options import OptionTable
from satlock_core.mission.outlook import Outlook
from satlock_core.names import CONTACT_POLICIES, Policy
from satlock_core.plan.plan import Plan


def warm_up(policy: Policy) -> bool:
    """Fly a toy of each kind of mission, and return whether that added to the cache."""
    width = WIDTHS.get(policy, (0, 1))[1]
    kinds = [Rules("live", objective="max-min")]
    if policy == "coordinated":
        kinds += [Rules("stored", objective="max-min"), Rules("stored")]
    for plan in (_toy_plan(rules, satellites=3, slots=2) for rules in kinds):
        state = prepare(plan, policy, lambda inputs: np.zeros((len(inputs), width), np.float32))
        for slot in range(2):
            step(state, Observation(slot, np.ones(2), np.ones((3, 2), dtype=bool), plan.opening))
    for model in EXAMPLE_LINK_MODELS if policy in CONTACT_POLICIES else ():
        plan = _toy_contacts(model)
        seen = Observation(0, np.ones(2), np.ones((1, 2), dtype=bool), plan.opening)
        step(prepare(plan, policy), seen)
    return cache_is_writable() and any(compiled.stats.cache_misses for compiled in KERNELS)


def _toy_plan(rules: Rules, satellites: int, slots: int) -> Plan:
    """Return a plan in which each satellite has one option in each slot."""
    count = satellites * slots
    table = OptionTable(
        slot_start=np.arange(slots + 1) * satellites,
        target=np.zeros(count, np.int64),
        satellites=np.array([(s, NONE) for s in range(satellites)] * slots),
        stations=np.array([(0, 1 if rules.relay == "live" else NONE)] * count),
        transmittance=np.ones((count, 3)),
        bits=np.ones(count),
    )
    names, demands = tuple(f"S{s}" for s in range(satellites)), (Demand("A-B", (0, 1)),)
    mission = Mission("toy", 0, 1, names, ("A", "B"), (1, 1), demands, rules, table)
    unsolved = Plan.unsolved(mission, Outlook(np.ones((slots, 2)), np.ones(2)))
    return replace(unsolved, schedule=np.array([0]))  # only a schedule gives pools their prices


def _toy_contacts(model: StoredLinkModel) -> Plan:
    """Return a plan with one pass of one slot, which collects enough for a key."""
    slots, zero = _toy_plan(Rules("stored", objective="max-min"), 1, 1), np.zeros(1, np.int64)
    counts = np.array([[8e7, 1e7, 1e2, 4e5, 5e4, 5e1]])
    passes = PassTable.of(LinkSlots(zero, zero, zero, zero, counts, np.zeros((1, 2))), 10_000)
    shared = {field.name: getattr(slots.mission, field.name) for field in fields(Mission)}
    shared["slot_ms"] = 10_000
    rules = ContactRules((0, 0), 0, None, model)
    mission = ContactMission(**shared, contact_rules=rules, passes=passes)
    return Plan.unsolved(mission, slots.outlook)
