"""The running plan's accounts. They change only after the records, so a restart rebuilds them."""

from collections.abc import Callable

from satlock_controller.service.plan_queue import HeldPlan
from satlock_core.arrays import Floats
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.plan.closing_pairing import closing_pairings
from satlock_core.plan.pairing import Orders


class PlanAccounts:
    def __init__(
        self,
        held: HeldPlan,
        accounts: Accounts,
        paired: Floats,
        record_pairings: Callable[[list[Pairing]], bool],
    ) -> None:
        self.held, self.accounts, self._record_pairings = held, accounts, record_pairings
        self._orders = Orders(held.plan, paired)
        self._closed = False

    def credit(self, satellite: int, target: int, bits: int) -> None:
        self.accounts.credit(self.held.mission, satellite, target, bits)
        self._closed = False

    def pair_due(self, slot: int) -> None:
        """Make the pairings that the plan orders by this slot."""
        self._pair(self._orders.due(slot, self.accounts))

    def close(self) -> None:
        """Pair what is left after the plan's end, and again whenever a late report adds to it."""
        if not self._closed:
            self._closed = self._pair(closing_pairings(self.held.mission, self.accounts))

    def _pair(self, pairings: list[Pairing]) -> bool:
        if pairings and not self._record_pairings(pairings):
            return False
        for pairing in pairings:
            self.accounts.pair(self.held.mission, pairing)
            self._orders.settle(pairing)
        return True
