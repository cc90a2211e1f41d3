"""What the ledger would keep for a simulated controller: its accounts, pairings and stocks."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from satlock.flights.sound_terminals import SoundReport
from satlock_controller.service.plan_queue import HeldPlan
from satlock_controller.storage.slot_record import SlotRecord
from satlock_controller.storage.stocks import PENDING_MS
from satlock_core.arrays import Floats
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.mission.stock import Stock, stock_in_use


class Snapshot(NamedTuple):
    """What a status at one moment would tell the planner."""

    accounts: Accounts
    stocks: dict[int, Stock]
    """The stocks are by demand, in whole bits, and count the pairings not yet confirmed."""

    def at(self, mission: Mission, slot: int) -> Accounts:
        """Return the accounts with each stock drained to a slot, as `Accounts.of` would."""
        accounts = self.accounts.copy()
        for demand, stock in self.stocks.items():
            accounts.stock[demand] = round(stock.at(mission.time_ms(slot)).bits)
        return accounts


class MemoryRecords:
    """These `Records` follow each pairing in memory as it is ordered, made and confirmed."""

    def __init__(
        self, mission: Mission, opening: Accounts, awaited: Callable[[int], Floats]
    ) -> None:
        self._mission, self._opening, self._awaited = mission, opening, awaited
        self.accounts = opening.copy()
        self.carried_out: list[Pairing] = []
        self._unheard: list[tuple[int, Pairing]] = []
        self._unconfirmed: list[tuple[int, Pairing]] = []
        """Both lists have each pairing with the time at which it was ordered."""
        self._delivered = opening.delivered.copy()
        """This controller delivered these bits. A new plan's accounts also count the others'."""
        self._held: HeldPlan | None = None
        self._stocks: dict[int, Stock] = {}

    def credit(self, report: SoundReport) -> None:
        self.accounts.credit(self._mission, report.satellite, report.target, report.kept_bits)
        if not self._mission.relay.pooled_stations:
            self._delivered[report.target] += report.kept_bits
            self._fill(report.target, report.end_ms, report.kept_bits)

    def carry_out(self, slot: int, *, all_hear: bool = False) -> None:
        """Let the satellites in view in a slot, or all, make the pairings that they are owed."""
        if not self._unheard:
            return
        in_view = self._mission.coverage.in_view(slot) | all_hear
        when = min(slot, self._mission.slots)
        heard = [order for order in self._unheard if in_view[order[1].satellite]]
        self._unheard = [order for order in self._unheard if not in_view[order[1].satellite]]
        # A `pair` message has one total for each demand, so orders that waited together merge.
        totals: defaultdict[tuple[int, int], float] = defaultdict(int)
        for _, pairing in heard:
            totals[pairing.satellite, pairing.demand] += pairing.bits
        made = (Pairing(when, *whose, bits) for whose, bits in totals.items())
        self.carried_out += sorted(made, key=self._place_in_message)
        self._unconfirmed += heard if self._stocks else []

    def confirm(self, asked_in: int, slot: int, now_ms: int) -> None:
        """Stock the key of the satellites that heard in one slot, and can answer in the next."""
        if not self._unconfirmed:
            return
        coverage, waiting, self._unconfirmed = self._mission.coverage, self._unconfirmed, []
        answering = coverage.in_view(asked_in) & coverage.in_view(slot)
        for ordered_ms, pairing in waiting:
            if answering[pairing.satellite]:
                self._fill(pairing.demand, now_ms, pairing.bits)
            else:
                self._unconfirmed.append((ordered_ms, pairing))

    def snapshot(self, now_ms: int) -> Snapshot:
        pending = self._pending_bits(now_ms) if self._stocks else []
        stocks = {
            demand: Stock(
                stock.use_bits_per_day, now_ms, round(stock.at(now_ms).bits) + pending[demand]
            )
            for demand, stock in self._stocks.items()
        }
        pools, delivered = self.accounts.pools.copy(), self._delivered.copy()
        return Snapshot(Accounts(pools, delivered, self._opening.stock), stocks)

    def accounts_for(self, held: HeldPlan) -> tuple[Accounts, Floats]:
        if held is not self._held:
            self._held, self.accounts.delivered[:] = held, held.plan.opening.delivered
        return self.accounts, np.zeros((len(held.mission.satellites), len(held.mission.demands)))

    def add_pairings(self, held: HeldPlan, now_ms: int, pairings: list[Pairing]) -> bool:
        for pairing in pairings:
            self._unheard.append((now_ms, pairing))
            self._delivered[pairing.demand] += pairing.bits
        return True

    def open_stocks(self, held: HeldPlan, now_ms: int) -> Floats:
        mission, bits = held.mission, held.plan.opening.stock.tolist()
        for demand, use in enumerate(mission.use_bits_per_day.tolist()):
            kept = self._stocks.get(demand)
            if stock := stock_in_use(kept, use, mission.start_ms, bits[demand], now_ms):
                self._stocks[demand], bits[demand] = stock, stock.at(now_ms).bits
        return np.asarray(np.round(bits) + self._pending_bits(now_ms))

    def add_slot(self, held: HeldPlan, record: SlotRecord) -> None:
        """Keep nothing, since a simulated flight is never resumed or replayed."""

    def awaited(self, mission: Mission, now_ms: int) -> Floats:
        return self._awaited(now_ms)

    def latest_decided(self) -> tuple[int, int]:
        return 0, 0

    def was_decided(self, start_ms: int, end_ms: int) -> bool:
        return False

    def _place_in_message(self, pairing: Pairing) -> list[str]:
        """Return a key that sorts pairings as a `pair` message does, and so as a terminal acts.

        The scorer clips pairings to the noise-free pools in their order, so the order moves a score
        within the shot noise.
        """
        mission = self._mission
        return sorted(mission.stations[end] for end in mission.demands[pairing.demand].ends)

    def _pending_bits(self, now_ms: int) -> list[float]:
        pending = [0.0] * len(self._delivered)
        for ordered_ms, pairing in (*self._unheard, *self._unconfirmed):
            pending[pairing.demand] += pairing.bits * (ordered_ms > now_ms - PENDING_MS)
        return pending

    def _fill(self, demand: int, time_ms: int, bits: float) -> None:
        if demand in self._stocks:
            self._stocks[demand] = self._stocks[demand].filled(time_ms, bits)
