"""A plan's accounts, and the pairings that are made from them as it runs and when it ends.

The accounts change only after the records have, so a restart rebuilds them.
"""

import logging
import threading
from collections.abc import Callable

import numpy as np

from satlock_controller.service.plan_queue import HeldPlan
from satlock_core.arrays import Bools, Floats
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.pairing.closing import closing_pairings, pair_greedily
from satlock_core.pairing.planned import whole_pairings
from satlock_core.pairing.rule import pairing_rule

log = logging.getLogger("satlock")
QUICK_PAIRS = 1000
"""Up to this many (satellite, demand) pairs, a closing's linear program takes milliseconds."""

RecordPairings = Callable[[HeldPlan, int, list[Pairing]], bool]
"""A function that keeps a plan's pairings of a given time, and returns False if it cannot."""


class Closing:
    """A closing pairing that is being worked out. A large one gets a thread, so no slot waits.

    It always comes to an end. If the solver fails, the key is paired greedily, and if that fails
    too, the key stays on board for the next plan.
    """

    def __init__(self, held: HeldPlan, accounts: Accounts, most_pairs_at_once: float) -> None:
        self.held, self._accounts = held, accounts.copy()
        self._wanted_bits = np.zeros((len(held.mission.satellites), len(held.mission.demands)))
        self._done = threading.Event()
        self.trouble = ""
        """What went wrong, and what was done instead. It can be read once the work is done."""
        pairs = np.count_nonzero(accounts.pools[:, held.mission.ends].min(axis=2))
        methods = self._best_bits, self._greedy_bits
        if pairs <= most_pairs_at_once:
            self._work_out(*methods)
            return
        thread = threading.Thread(target=self._work_out, args=methods, name="closing", daemon=True)
        try:
            thread.start()
        except RuntimeError as error:  # the solver could hold up the slots for many seconds
            log.error("the closing pairing gets no thread (%s); pairing greedily", error)
            self._work_out(self._greedy_bits)

    @property
    def done(self) -> bool:
        return self._done.is_set()

    def pairings(self, accounts: Accounts) -> list[Pairing]:
        """Return the pairings that were worked out, as far as these pools still cover them."""
        mission = self.held.mission
        return whole_pairings(mission, mission.slots, self._wanted_bits, accounts)

    def _work_out(self, *methods: Callable[[], Floats]) -> None:
        """Take the result of the first method that does not fail."""
        try:
            for method in methods:
                try:
                    self._wanted_bits = method()
                    return
                except Exception as error:
                    last = method is methods[-1]
                    outcome = "its key stays on board" if last else "pairing greedily instead"
                    log.exception("the closing pairing failed; %s", outcome)
                    self.trouble = f"the closing pairing failed with {error!r}; {outcome}"
        finally:
            self._done.set()

    def _best_bits(self) -> Floats:
        """Return [satellites, demands] the bits to pair that serve the objective best."""
        bits = np.zeros_like(self._wanted_bits)
        for pairing in closing_pairings(self.held.mission, self._accounts):
            bits[pairing.satellite, pairing.demand] += pairing.bits
        return bits

    def _greedy_bits(self) -> Floats:
        return pair_greedily(self.held.mission, self._accounts, np.zeros_like(self._wanted_bits))


class PlanAccounts:
    """The key that one plan has on board and has delivered, and the pairings that it still owes."""

    def __init__(
        self,
        held: HeldPlan,
        accounts: Accounts,
        paired: Floats,
        record: RecordPairings,
        stock: Callable[[HeldPlan, int], Floats],
    ) -> None:
        self._held, self._accounts, self._record, self._stock = held, accounts, record, stock
        self._rule = pairing_rule(held.plan, paired)
        self._closed_satellites: int | None = None
        """The number of satellites in the last closing pairing, until more key comes in."""

    @property
    def held(self) -> HeldPlan:
        return self._held

    @property
    def accounts(self) -> Accounts:
        return self._accounts

    def restate(self, satellite: int, pools: Floats, delivered: Floats) -> None:
        """Replace one satellite's pools, and the deliveries, with what the records now hold."""
        if not (pools <= self._accounts.pools[satellite]).all():
            self.reopen()
        self._accounts.pools[satellite], self._accounts.delivered[:] = pools, delivered

    def pair_due(self, slot: int, now_ms: int, *, first: bool) -> None:
        """Make the pairings that are due by this slot, which may be the `first` of the plan.

        Those of a satellite that is out of view stay owed until it is in view.
        """
        self.reopen()
        mission = self._held.mission
        if mission.has_use:
            self._accounts.stock[:] = self._stock(self._held, mission.time_ms(slot))
        if first and self._held.place.postpones_closing:
            self.pair(self._rule.bring_forward(slot, self._accounts), now_ms)
        self.pair(self._rule.due(slot, self._accounts), now_ms)

    def pair(self, pairings: list[Pairing], now_ms: int) -> bool:
        """Record the pairings and then make them. Return False if they could not be recorded."""
        if pairings and not self._record(self._held, now_ms, pairings):
            return False
        for pairing in pairings:
            self._accounts.pair(self._held.mission, pairing)
            self._rule.settle(pairing)
            if self._held.mission.has_use:
                self._accounts.stock[pairing.demand] += pairing.bits
        return True

    def needs_closing(self, ready: Bools) -> bool:
        """Return whether key has come in, or more satellites are `ready`, since it closed."""
        return self._closed_satellites is None or int(ready.sum()) > self._closed_satellites

    def begin_closing(self, ready: Bools, most_pairs_at_once: float) -> Closing:
        """Begin to work out the closing pairing of [satellites] those that are `ready`."""
        self._closed_satellites = int(ready.sum())
        return Closing(self._held, self._accounts.on_board(ready), most_pairs_at_once)

    def reopen(self) -> None:
        """Take note that there may be key which no closing pairing has seen."""
        self._closed_satellites = None
