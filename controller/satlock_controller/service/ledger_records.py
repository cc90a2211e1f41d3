"""The sequencer's records, kept in the ledger. Routing goes on when the disk fails."""

import zlib
from collections import deque

import numpy as np

from satlock_controller.decision.state import Decided
from satlock_controller.service.alarms import Alarms
from satlock_controller.service.claims import SavedClaims
from satlock_controller.service.plan_accounts import PlanAccounts
from satlock_controller.service.plan_queue import HeldPlan
from satlock_controller.service.stock import StockKeeper
from satlock_controller.service.timelines import ContactOrders
from satlock_controller.service.uploads import UploadStore
from satlock_controller.storage.database import NotDurable
from satlock_controller.storage.ledger import Ledger, SlotRow
from satlock_controller.storage.orders import Order, orders_of
from satlock_controller.storage.slot_record import SlotRecord, decode_record, encode_record
from satlock_controller.storage.totals import PairingRow
from satlock_core.arrays import Floats
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.messages import Command, Report

_MOST_UNSAVED = 2000  # slots
_MOST_UNSAVED_ORDERS = 20_000  # a report for an older one will be held


class LedgerRecords:
    """The sequencer's `Records`. Slots and orders wait in memory while the disk refuses them."""

    def __init__(self, ledger: Ledger, store: UploadStore, alarms: Alarms, now_ms: int) -> None:
        self._ledger, self._store, self._alarms = ledger, store, alarms
        self._unsaved: deque[SlotRow] = deque(maxlen=_MOST_UNSAVED)
        self._unsaved_orders: deque[Order] = deque(maxlen=_MOST_UNSAVED_ORDERS)
        self.commands: dict[str, Command] = {}
        """Each satellite's command for the last slot that was decided."""
        last = ledger.last_slot()
        self._saved_revision = revision = ledger.revision
        # An earlier release did not date its revision, so only a real clock can outdo that one.
        is_undated = bool(revision.number and not revision.made_ms)
        self.contacts = ContactOrders(
            ledger.contacts_after(last.time_ms) if last else [],
            revision.following(now_ms) if is_undated else revision,
            is_latest=is_undated or not ledger.names,
        )
        self.stocks = StockKeeper(ledger.totals.stocks, alarms)
        self._newly_paired: set[str] = set()
        self._is_restored = ledger.claims is None

    @property
    def capacity_bits(self) -> int | None:
        running = self._store.queue.running
        return running.mission.rules.pool_capacity_bits if running else None

    def take_newly_paired(self) -> set[str]:
        """Return the satellites that were given pairings since this was last called."""
        paired, self._newly_paired = self._newly_paired, set()
        return paired

    def resume(self) -> Decided | None:
        """Put the decision from before a restart back in force, and return it.

        Raise ValueError if its record is damaged.
        """
        running, row = self._store.queue.running, self._ledger.last_slot()
        if not (running and row):
            return None
        try:
            record = decode_record(row.record)
            slot = record.observation.slot
            orders = orders_of(running.mission, running.id, slot, record.chosen)
        except (ValueError, TypeError, AttributeError, IndexError, zlib.error):
            raise ValueError("the record of its last slot is unreadable") from None
        if self._is_restored and record.observation.rights:  # their time may have been given up
            self.contacts.in_force.clear()
            return None
        self._command(orders)
        # One that was dropped while the clock was ahead still has its end to come.
        for dropped in self.contacts.in_force.keys() - {order.id for order in orders}:
            del self.contacts.in_force[dropped]
        return Decided(running.mission, slot, record.chosen)

    def outdate_lost_timelines(self, now_ms: int) -> None:
        """Replace the timelines that devices may still fly from a ledger that has been lost."""
        if self._is_restored:
            self.contacts.reissue(self._ledger.names, now_ms)
            self._is_restored = False

    def order(self, report: Report) -> Order | None:
        """Return the order for a report's satellite and time, preferring one for its target."""
        found = [
            order
            for order in reversed(self._unsaved_orders)
            if order.time_ms == report.time_ms and report.satellite in order.satellites
        ]
        found += self._ledger.orders(report.satellite, report.time_ms)
        return max(found, key=lambda order: order.target == report.target, default=None)

    def awaited(self, mission: Mission, now_ms: int) -> Floats:
        pools = Accounts.empty(mission).pools
        for satellite, station, bits in self._ledger.awaited_bits(now_ms):
            if satellite in mission.satellite_index and station in mission.target_index:
                pools[mission.satellite_index[satellite], mission.target_index[station]] += bits
        return pools

    def latest_decided(self) -> tuple[int, int]:
        return max([self._ledger.latest_decided(), *(row[:2] for row in self._unsaved)])

    def was_decided(self, start_ms: int, end_ms: int) -> bool:
        unsaved = (row.time_ms < end_ms and start_ms < row.end_ms for row in self._unsaved)
        return any(unsaved) or self._ledger.was_decided(start_ms, end_ms)

    def accounts_for(self, held: HeldPlan) -> tuple[Accounts, Floats]:
        mission, totals = held.mission, self._ledger.totals
        paired = np.zeros((len(mission.satellites), len(mission.demands)))
        demands = {stations_of(mission, k): k for k in range(len(mission.demands))}
        for name in mission.satellite_index.keys() & totals.paired_satellites():
            for total in totals.pairings_of(name, held.id).totals:
                paired[mission.satellite_index[name], demands[total.stations]] = total.bits
        return self._accounts(held, None), paired

    def open_stocks(self, held: HeldPlan, now_ms: int) -> Floats:
        return self.stocks.open_for(held.plan, now_ms)

    def restate(self, running: PlanAccounts, satellite: str) -> None:
        """Bring the running plan's accounts up to date with one satellite's reports."""
        if (index := running.held.mission.satellite_index.get(satellite)) is not None:
            accounts = self._accounts(running.held, satellite)
            running.restate(index, accounts.pools[index], accounts.delivered)

    def add_pairings(self, held: HeldPlan, now_ms: int, pairings: list[Pairing]) -> bool:
        mission = held.mission
        rows = [
            PairingRow(
                mission.satellites[s], mission.demand_names[k], stations_of(mission, k), int(bits)
            )
            for _, s, k, bits in pairings
        ]
        try:
            self.catch_up()
            self._ledger.totals.add_pairings(held.id, now_ms, rows)
        except NotDurable as error:
            self._alarms.note_unwritable(error)
            return False
        self._newly_paired |= {row.satellite for row in rows}
        return True

    def pay_debts(self, satellite: str, now_ms: int) -> None:
        """Book the voided pairings that a terminal will now make up by itself."""
        if self._ledger.totals.pay_debts(satellite, now_ms):
            self._newly_paired.add(satellite)

    def add_slot(self, held: HeldPlan, record: SlotRecord) -> None:
        mission, slot, model = held.mission, record.observation.slot, self._store.model_for(held)
        span_ms = mission.time_ms(slot), mission.time_ms(slot + 1)
        row = SlotRow(*span_ms, held.id, model.id if model else None, encode_record(record))
        self._unsaved.append(row)
        orders = orders_of(mission, held.id, slot, record.chosen)
        self._command(orders)
        self._unsaved_orders += (order for order in orders if order.setup_ms is None)
        self.revise_contacts([order for order in orders if order.setup_ms is not None], row.time_ms)

    def revise_contacts(self, in_force: list[Order], now_ms: int) -> None:
        """Put these contacts in force, end all others, and record the changes."""
        self._unsaved_orders += self.contacts.revise(in_force, now_ms)
        self.try_to_catch_up()

    def try_to_catch_up(self) -> None:
        """Write what the disk has not taken yet, or raise the alarm that it still will not."""
        try:
            self.catch_up()
        except NotDurable as error:
            self._alarms.note_unwritable(error)

    def save_claims(self, claims: SavedClaims) -> bool:
        """Store the claims, and return False if the disk refuses them.

        The orders are stored first, so that a restart finds none in time that was given up.
        """
        try:
            self.catch_up()
            self._ledger.keep_claims(claims)
        except NotDurable as error:
            self._alarms.note_unwritable(error)
            return False
        return True

    def catch_up(self) -> None:
        """Write the slots, the orders and the revision that the disk has not taken yet."""
        if self._unsaved or self._unsaved_orders or self._saved_revision != self.contacts.revision:
            plans = [held.id for held in self._store.queue.plans]
            with self._ledger.database.writing():
                self._ledger.add_orders(list(self._unsaved_orders), self.contacts.revision)
                for row in self._unsaved:
                    self._ledger.add_slot(row, plans)
            self._saved_revision = self.contacts.revision
            self._unsaved.clear()
            self._unsaved_orders.clear()
            self._alarms.set(Alarm.LEDGER, ())

    def _command(self, orders: list[Order]) -> None:
        """Keep the commands of a slot's orders. A contact has none, and goes out in timelines."""
        commands = (one for order in orders if order.setup_ms is None for one in order.commands())
        self.commands = {command.satellite: command for command in commands}

    def _accounts(self, held: HeldPlan, satellite: str | None) -> Accounts:
        totals = self._ledger.totals
        accounts = Accounts.of(
            held.mission, totals.pools.of(satellite), totals.delivered_bits(held.id)
        )
        accounts.delivered[:] += held.plan.opening.delivered
        return accounts


def stations_of(mission: Mission, demand: int) -> tuple[str, str]:
    """Return the names of a demand's stations, in alphabetical order."""
    a, b = sorted(mission.stations[end] for end in mission.ends[demand])
    return a, b
