"""The rule that says what to pair while a plan runs. It is the same for every policy."""

from typing import Protocol

from satlock_core.arrays import Floats
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.pairing.planned import Orders
from satlock_core.pairing.supply import TopUps
from satlock_core.plan.plan import Plan


class PairingRule(Protocol):
    def due(self, slot: int, accounts: Accounts) -> list[Pairing]:
        """Return the pairings to make as `slot` begins, in whole bits, on satellites in view."""

    def bring_forward(self, slot: int, accounts: Accounts) -> list[Pairing]:
        """Return the pairings to make as the plan takes over from one that would end sooner."""

    def settle(self, pairing: Pairing) -> None:
        """Note that a pairing was made."""


def pairing_rule(plan: Plan, paired: Floats | None = None) -> PairingRule:
    """Return the plan's rule. `paired` [satellites, demands] has been paired under it already."""
    return TopUps(plan.mission) if plan.mission.objective.pairs_on_need else Orders(plan, paired)
