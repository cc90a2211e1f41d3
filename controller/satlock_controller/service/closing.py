"""Working out a closing pairing without holding up the slots."""

import logging
import threading
from concurrent.futures import Future

import numpy as np

from satlock_controller.service.plan_queue import HeldPlan
from satlock_core.errors import SatlockError
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.pairing.closing import closing_pairings
from satlock_core.pairing.planned import whole_pairings

log = logging.getLogger("satlock")
QUICK_PAIRS = 1000
"""Up to this many (satellite, demand) pairs, the linear program takes milliseconds."""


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
