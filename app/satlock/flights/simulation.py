"""Flying the controller's sequencer in process, with no messages, no disk and no faults."""

import math
import warnings
from collections.abc import Callable, Collection

import numpy as np

from satlock.flights.sound_terminals import ContactTerminals, SlotTerminals
from satlock_controller.decision.state import Network
from satlock_controller.decision.step import prepare
from satlock_controller.service.plan_queue import HeldPlan, PlanQueue
from satlock_controller.service.sequencer import Sequencer
from satlock_controller.storage.slot_record import SlotRecord
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.errors import SatlockWarning
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.mission.stock import Stock, stock_in_use
from satlock_core.names import Policy
from satlock_core.plan.plan import Plan
from satlock_core.times import LAST_MS
from satlock_hil.devices.truth import ContactTruth, Truth

Replan = Callable[[int, Accounts, Ints], Plan | None]
"""From a slot, the accounts and the pointing: a plan for the rest of the window, if one is due."""


def simulate(
    plan: Plan,
    truth: Truth | ContactTruth,
    policy: Policy,
    network: Network | None,
    replan: Replan,
    replan_slots: Collection[int] = (),
) -> tuple[Ints, list[Pairing]]:
    """The choices and pairings that the daemon would make, given what the devices would report.

    Only busy slots are flown, and the `replan_slots`.
    """
    mission, queue = truth.mission, PlanQueue()
    terminals = ContactTerminals(truth) if isinstance(truth, ContactTruth) else SlotTerminals(truth)
    surroundings = Surroundings(truth, plan.opening.copy(), terminals)
    sequencer = Sequencer(
        queue, surroundings, surroundings, lambda _: network, most_pairs_at_once=math.inf
    )

    def upload(new: Plan, now_ms: int) -> None:
        queue.accept(HeldPlan(str(now_ms), prepare(new, policy)), now_ms, LAST_MS, lambda *_: None)

    def take_reports(slot: int) -> None:
        for satellite, target, bits in terminals.report(slot):
            surroundings.credit(slot, satellite, target, bits)
            sequencer.note_key_credited()

    upload(plan, mission.time_ms(-1))
    for slot in sorted({0, *terminals.busy_slots, *replan_slots}):
        take_reports(slot)
        if slot in replan_slots:  # in any other, only the sequencer looks at the stock, and asks
            surroundings.drain(slot)
        if newer := replan(slot, surroundings.accounts, terminals.pointing):
            upload(newer, mission.time_ms(slot - 1))
        terminals.fly(slot, sequencer.advance(mission.time_ms(slot)))
    # A contact that lasts to the end is reported after the first closing pairing.
    for slot in mission.slots, *sorted({mission.slots, *mission.closing_slots.tolist()}):
        take_reports(slot)
        terminals.fly(slot, sequencer.advance(mission.time_ms(slot)))
    return terminals.flown(), surroundings.pairings


class Surroundings:
    """The sequencer's records and readings: accounts in memory, the true sky, and sound links."""

    def __init__(
        self,
        truth: Truth | ContactTruth,
        accounts: Accounts,
        terminals: SlotTerminals | ContactTerminals,
    ) -> None:
        self._terminals = terminals
        self._mission, self._sky = truth.mission, truth.sky
        self._available = np.ones(accounts.pools.shape, dtype=bool)
        self.accounts = accounts
        self.pairings: list[Pairing] = []
        self._stocks: dict[int, Stock] = {}

    def credit(self, slot: int, satellite: int, target: int, bits: int) -> None:
        self.accounts.credit(self._mission, satellite, target, bits)
        if not self._mission.relay.pooled_stations:
            self._deliver(target, self._mission.time_ms(slot), bits)

    def drain(self, slot: int) -> None:
        """Bring the accounts' stock up to this slot."""
        for demand, stock in self._stocks.items():
            self.accounts.stock[demand] = round(stock.at(self._mission.time_ms(slot)).bits)

    def stock(self, held: HeldPlan, now_ms: int) -> Floats:
        mission, opening = held.mission, held.plan.opening.stock.tolist()
        for demand, use in enumerate(mission.use_bits_per_day.tolist()):
            kept = self._stocks.get(demand)
            if stock := stock_in_use(kept, use, mission.start_ms, opening[demand], now_ms):
                self._stocks[demand] = stock
        self.drain(self._mission.slot_at(now_ms))
        return self.accounts.stock

    def _deliver(self, demand: int, time_ms: int, bits: float) -> None:
        if demand in self._stocks:
            self._stocks[demand] = self._stocks[demand].filled(time_ms, bits)

    def accounts_for(self, held: HeldPlan) -> tuple[Accounts, Floats]:
        return self.accounts, np.zeros((len(held.mission.satellites), len(held.mission.demands)))

    def add_pairings(self, held: HeldPlan, now_ms: int, pairings: list[Pairing]) -> bool:
        slot = min(self._mission.slot_at(now_ms), self._mission.slots)
        self.pairings += [Pairing(slot, *one[1:]) for one in pairings]
        for one in pairings:
            self._deliver(one.demand, now_ms, one.bits)
        return True

    def add_slot(self, held: HeldPlan, record: SlotRecord) -> None:
        pass

    def awaited(self, mission: Mission, now_ms: int) -> Floats:
        return self._terminals.awaited(now_ms)

    def latest_decided(self) -> tuple[int, int]:
        return 0, 0

    def was_decided(self, start_ms: int, end_ms: int) -> bool:
        return False

    def sky(self, plan: Plan, slot: int) -> Floats:
        clear: Bools = self._sky[self._mission.slot_at(plan.mission.start_ms) + slot]
        return clear.astype(float)

    def links(self, plan: Plan, slot: int) -> Bools:
        return self._available

    def silent(self, plan: Plan, slot: int) -> Bools:
        return np.zeros(len(self._available), dtype=bool)

    def alarm(self, name: str, about: tuple[str, ...]) -> None:
        for trouble in about:
            warnings.warn(f"the controller is {trouble}", SatlockWarning, stacklevel=2)
