"""Flying the controller's step in process, with no daemon and no faults."""

import warnings
from collections.abc import Callable

import numpy as np

from satlock_controller.decision.model_files import choose_model
from satlock_controller.decision.state import Network, Observation, prepare
from satlock_controller.decision.step import step
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.errors import SatlockWarning
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.scoring import idle, payoffs, pointing_after, yields
from satlock_core.names import Policy
from satlock_core.plan.pairing import Orders, closing_pairings
from satlock_core.plan.plan import Plan
from satlock_hil.devices.truth import Truth

Replan = Callable[[int, Accounts, Ints], Plan | None]
"""From a slot, the accounts and the pointing: a plan for the rest of the window, if one is due."""


def simulate(
    plan: Plan, truth: Truth, policy: Policy, network: Network | None, replan: Replan
) -> tuple[Ints, list[Pairing]]:
    """The choices and pairings that the daemon would make, given what the devices would report."""
    mission, table = truth.mission, truth.mission.options
    worth, sky = payoffs(mission, truth.sky), truth.sky.astype(float)
    available = np.ones(plan.opening.pools.shape, dtype=bool)
    accounts, pointing = plan.opening.copy(), idle(mission)
    state, orders, first_slot = prepare(plan, policy, network), Orders(plan), 0
    schedule: list[int] = []
    pairings: list[Pairing] = []
    for slot in range(mission.slots):
        if newer := replan(slot, accounts, pointing):
            state, orders, first_slot = prepare(newer, policy, network), Orders(newer), slot
            state.pointing = pointing.copy()
        for pairing in orders.due(slot - first_slot, accounts):
            accounts.pair(mission, pairing)
            orders.settle(pairing)
            pairings.append(pairing._replace(slot=slot))
        seen = Observation(slot - first_slot, sky[slot], available, accounts)
        decision = step(state, seen)
        if decision.fallback:
            warnings.warn(f"{policy} is {decision.fallback}", SatlockWarning, stacklevel=2)
        chosen = decision.chosen + table.slot_start[first_slot]
        if len(chosen):
            for option, net_bits in zip(
                chosen, yields(mission, worth, chosen, pointing), strict=True
            ):
                bits = truth.noise.measure(option, net_bits).secret_bits
                accounts.credit(mission, table.satellites[option, 0], table.target[option], bits)
            schedule += chosen.tolist()
        pointing = pointing_after(mission, chosen)
    closing = closing_pairings(state.plan.mission, accounts) if mission.stored else []
    pairings += [pairing._replace(slot=mission.slots) for pairing in closing]
    return np.array(schedule, dtype=np.int64), pairings


def rehearse(plan: Plan, sky: Floats | Bools) -> Ints:
    """The controller's own schedule for a sky, as a start for the planner."""
    state = prepare(plan, "coordinated", choose_model("coordinated", plan.mission))
    available = np.ones(plan.opening.pools.shape, dtype=bool)
    seen = (
        Observation(t, clear, available, plan.opening) for t, clear in enumerate(sky.astype(float))
    )
    return np.concatenate([step(state, observation).chosen for observation in seen])
