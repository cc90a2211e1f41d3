"""The timeline's records, kept in the ledger. Routing goes on when the disk fails."""

import zlib
from collections import deque

import numpy as np

from satlock_controller.service.health import Health
from satlock_controller.service.plan_accounts import PlanAccounts
from satlock_controller.service.plan_queue import HeldPlan
from satlock_controller.service.timeline import Decided
from satlock_controller.service.upload_store import UploadStore
from satlock_controller.storage.database import NotDurable
from satlock_controller.storage.ledger import Ledger, SlotRow
from satlock_controller.storage.orders import Order, slot_orders
from satlock_controller.storage.slot_record import SlotRecord, decode_record, encode_record
from satlock_controller.storage.totals import PairingRow
from satlock_core.arrays import Floats
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission

_MOST_UNSAVED = 2000  # slots; a report for an older one will be held


class LedgerRecords:
    def __init__(self, ledger: Ledger, store: UploadStore, health: Health) -> None:
        self._ledger, self._store, self._health = ledger, store, health
        self._unsaved: deque[tuple[SlotRow, list[Order]]] = deque(maxlen=_MOST_UNSAVED)
        self.orders: list[Order] = []
        """Of the last slot that was decided."""
        self.newly_paired: set[str] = set()
        """Satellites with pairings that have not been sent."""

    @property
    def capacity_bits(self) -> int | None:
        running = self._store.queue.running
        return running.mission.rules.pool_capacity_bits if running else None

    def resume(self) -> Decided | None:
        """The decision from before a restart. Raises ValueError if its record is damaged."""
        running, row = self._store.queue.running, self._ledger.last_slot()
        if not (running and row):
            return None
        try:
            record = decode_record(row.record)
            slot = record.observation.slot
            self.orders = slot_orders(running.mission, running.id, slot, record.chosen)
        except (ValueError, TypeError, AttributeError, IndexError, zlib.error):
            raise ValueError("the record of its last slot is unreadable") from None
        return Decided(running.mission, slot, record.chosen)

    def order(self, satellite: str, time_ms: int) -> Order | None:
        unsaved = (o for row, orders in self._unsaved if row.time_ms == time_ms for o in orders)
        found = next((order for order in unsaved if satellite in order.satellites), None)
        return found or self._ledger.order(satellite, time_ms)

    def latest_decided(self) -> tuple[int, int]:
        return max([self._ledger.latest_decided(), *(row[:2] for row, _ in self._unsaved)])

    def was_decided(self, start_ms: int, end_ms: int) -> bool:
        unsaved = (row.time_ms < end_ms and start_ms < row.end_ms for row, _ in self._unsaved)
        return any(unsaved) or self._ledger.was_decided(start_ms, end_ms)

    def accounts_for(self, held: HeldPlan) -> tuple[Accounts, Floats]:
        mission, totals = held.mission, self._ledger.totals
        paired = np.zeros((len(mission.satellites), len(mission.demands)))
        demands = {_stations(mission, k): k for k in range(len(mission.demands))}
        for name in mission.satellite_index.keys() & totals.paired_satellites():
            for total in totals.pair_totals(name, held.id).totals:
                paired[mission.satellite_index[name], demands[total.stations]] = total.bits
        return self._accounts(held, None), paired

    def restate(self, running: PlanAccounts, satellite: str) -> None:
        """Bring the running plan's accounts up to date with one satellite's reports."""
        if (index := running.held.mission.satellite_index.get(satellite)) is not None:
            accounts = self._accounts(running.held, satellite)
            running.restate(index, accounts.pools[index], accounts.delivered)

    def add_pairings(self, held: HeldPlan, now_ms: int, pairings: list[Pairing]) -> bool:
        mission = held.mission
        rows = [
            PairingRow(
                mission.satellites[s], mission.demand_names[k], _stations(mission, k), int(bits)
            )
            for _, s, k, bits in pairings
        ]
        try:
            self.catch_up()
            self._ledger.totals.add_pairings(held.id, now_ms, rows)
        except NotDurable as error:
            self._health.note_unwritable(error)
            return False
        self.newly_paired |= {row.satellite for row in rows}
        return True

    def add_slot(self, held: HeldPlan, record: SlotRecord) -> None:
        mission, slot, model = held.mission, record.observation.slot, self._store.model_for(held)
        span_ms = mission.time_ms(slot), mission.time_ms(slot + 1)
        row = SlotRow(*span_ms, held.id, model.id if model else None, encode_record(record))
        self.orders = slot_orders(mission, held.id, slot, record.chosen)
        self._unsaved.append((row, self.orders))
        try:
            self.catch_up()
        except NotDurable as error:
            self._health.note_unwritable(error)

    def catch_up(self) -> None:
        """Write the slots that the disk has not taken yet."""
        if self._unsaved:
            plans = [held.id for held in self._store.queue.plans]
            with self._ledger.database.writing():
                for row, orders in self._unsaved:
                    self._ledger.add_slot(row, orders, plans)
            self._unsaved.clear()
            self._health.alarm("ledger", ())

    def _accounts(self, held: HeldPlan, satellite: str | None) -> Accounts:
        totals = self._ledger.totals
        accounts = Accounts.of(held.mission, totals.pools(satellite), totals.deliveries(held.id))
        accounts.delivered[:] += held.plan.opening.delivered
        return accounts


def _stations(mission: Mission, demand: int) -> tuple[str, str]:
    a, b = sorted(mission.stations[end] for end in mission.ends[demand])
    return a, b
