"""What goes into the step, and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from satlock_controller.decision.network import Singles
from satlock_controller.decision.option_arrays import OptionArrays, option_arrays
from satlock_controller.decision.pricing import Pricing, pricing_for
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.scoring import idle
from satlock_core.names import Policy
from satlock_core.plan.plan import Plan

Network = Callable[[Singles], Singles]


@dataclass(eq=False)
class State:
    plan: Plan
    policy: Policy
    network: Network | None
    arrays: OptionArrays
    fields: tuple[Any, ...]
    """The arrays as a plain tuple, which numba takes in half the time."""
    offers: list[bool]
    """[slots] Whether each has any option."""
    pricing: Pricing
    pointing: Ints
    """[satellites] Each one's target in the slot before `next_slot`."""
    next_slot: int = 0


class Observation(NamedTuple):
    slot: int
    clear: Floats
    """[stations] The chance of clear sky: 1 or 0 where the reading is fresh."""
    available: Bools
    """[satellites, stations] False where a link is known to be out."""
    accounts: Accounts


class Decision(NamedTuple):
    chosen: Ints
    """Sorted option indexes."""
    fallback: str = ""
    """Why the plan's schedule was followed instead of the policy, if it was."""
    capped: bool = False
    """The packing hit its node cap, so a better one may exist."""


def prepare(plan: Plan, policy: Policy, network: Network | None = None) -> State:
    arrays = option_arrays(plan)
    offers = (np.diff(arrays.slot_start) > 0).tolist()
    return State(
        plan, policy, network, arrays, tuple(arrays), offers, pricing_for(plan), idle(plan.mission)
    )
