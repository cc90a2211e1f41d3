"""What goes into the step, and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from satlock_controller.board import Board, board_of
from satlock_controller.model import Singles
from satlock_controller.pricing import Pricing
from satlock_core.accounts import Accounts
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.names import Policy
from satlock_core.plan import Plan
from satlock_core.scoring import idle

Network = Callable[[Singles], Singles]


@dataclass(eq=False)
class State:
    plan: Plan
    policy: Policy
    network: Network | None
    board: Board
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
    return State(plan, policy, network, board_of(plan), Pricing(plan), idle(plan.mission))
