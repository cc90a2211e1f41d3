"""The running plan's accounts. They change only after the records, so a restart rebuilds them."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future

import numpy as np

from satlock_controller.service.plan_queue import HeldPlan
from satlock_core.arrays import Floats
from satlock_core.errors import SatlockError
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.pairing.closing import closing_pairings
from satlock_core.pairing.planned import Orders, whole_pairings
from satlock_core.pairing.supply import needed_pairings

RecordPairings = Callable[[HeldPlan, int, list[Pairing]], bool]
"""From a plan, the time and its pairings. False if they could not be kept."""
log = logging.getLogger("satlock")
QUICK_PAIRS = 1000
"""Up to this many (satellite, demand) pairs, the linear program takes milliseconds."""


class PlanAccounts:
    def __init__(
        self,
        held: HeldPlan,
        accounts: Accounts,
        paired: Floats,
        record: RecordPairings,
        stock: Callable[[HeldPlan, int], Floats],
    ) -> None:
        self.held, self.accounts, self._record = held, accounts, record
        self._stock = stock
        self._orders = Orders(held.plan, paired)
        self.closed = False
        """No key has come in since the closing pairing was begun."""

    def restate(self, satellite: int, pools: Floats, delivered: Floats) -> None:
        self.closed &= bool((pools <= self.accounts.pools[satellite]).all())
        self.accounts.pools[satellite], self.accounts.delivered[:] = pools, delivered

    def pair_due(self, slot: int, now_ms: int, *, first: bool) -> None:
        """Make the pairings that are due by this slot, the `first` that the plan flies or not.

        Those of a satellite that is out of view stay owed until it is in view.
        """
        self.closed, mission = False, self.held.mission
        if mission.has_use:
            self.accounts.stock[:] = self._stock(self.held, mission.time_ms(slot))
        if mission.rules.objective == "supply":
            if mission.relay.pooled_stations:
                self.pair(needed_pairings(mission, slot, self._in_view(slot)), now_ms)
            return
        if first and self.held.place.postpones_closing:
            self.pair(self._orders.bring_forward(slot, self.accounts), now_ms)
        self.pair(self._orders.due(slot, self._in_view(slot)), now_ms)

    def _in_view(self, slot: int) -> Accounts:
        mission = self.held.mission
        if mission.always_in_view:
            return self.accounts
        return self.accounts.on_board(mission.in_view(slot))

    def pair(self, pairings: list[Pairing], now_ms: int) -> bool:
        if pairings and not self._record(self.held, now_ms, pairings):
            return False
        for pairing in pairings:
            self.accounts.pair(self.held.mission, pairing)
            self._orders.settle(pairing)
            if self.held.mission.has_use:
                self.accounts.stock[pairing.demand] += pairing.bits
        return True


class Closing:
    """A large one is solved on a thread, from a copy of the accounts."""

    def __init__(self, held: HeldPlan, accounts: Accounts, most_pairs_at_once: float) -> None:
        self.held, self._accounts = held, accounts.copy()
        self._solved: Future[list[Pairing]] = Future()
        pairs = np.count_nonzero(accounts.pools[:, held.mission.ends].min(axis=2))
        if pairs <= most_pairs_at_once:
            self._solve()
        else:
            threading.Thread(target=self._solve, name="closing", daemon=True).start()

    @property
    def done(self) -> bool:
        return self._solved.done()

    def pairings(self, accounts: Accounts) -> list[Pairing]:
        """As far as the pools still cover them."""
        mission = self.held.mission
        wanted = np.zeros((len(mission.satellites), len(mission.demands)))
        for _, satellite, demand, bits in self._solved.result():
            wanted[satellite, demand] += bits
        return whole_pairings(mission, mission.slots, wanted, accounts)

    def _solve(self) -> None:
        try:
            self._solved.set_result(closing_pairings(self.held.mission, self._accounts))
        except SatlockError as error:
            log.error("the closing pairing failed (%s); its key stays on board", error)
            self._solved.set_result([])
