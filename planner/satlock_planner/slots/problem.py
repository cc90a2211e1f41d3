"""What the planner is asked."""

from dataclasses import dataclass

from satlock_core.arrays import Ints
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.mission.scoring import Payoffs


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be scheduled: a mission under one sky, from given accounts."""

    mission: Mission
    worth: Payoffs
    opening: Accounts
    pointing: Ints
    """[satellites] Each one's target in the slot before the first."""
