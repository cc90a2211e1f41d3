"""The whole controller, less its socket and its clock: messages and times in, messages out."""

import contextlib
import logging
import sqlite3
import time
from collections import Counter

from satlock_controller.decision.state import Network
from satlock_controller.service.access import Sender, authorise
from satlock_controller.service.alarms import Alarms, Notices
from satlock_controller.service.claims import Claims
from satlock_controller.service.confirmations import Confirmations
from satlock_controller.service.courier import Courier
from satlock_controller.service.deliveries import Deliveries
from satlock_controller.service.dispatch import Dispatcher
from satlock_controller.service.health import Health, OnboardHealth
from satlock_controller.service.inventories import Inventories
from satlock_controller.service.ledger_records import LedgerRecords, stations_of
from satlock_controller.service.operator import OperatorRequests
from satlock_controller.service.plan_queue import HeldPlan
from satlock_controller.service.precedence import beside_later_outages, in_turn, subject_of
from satlock_controller.service.reconciling import Demands, Reconciler
from satlock_controller.service.reports import ReportIntake, require_known
from satlock_controller.service.sequencer import Phase, Sequencer
from satlock_controller.service.settings import Settings
from satlock_controller.service.status import ledger_fields, overview, plan_fields
from satlock_controller.service.unreported import UnreportedContacts
from satlock_controller.service.uploads import Uploads, UploadStore
from satlock_controller.service.withdrawals import Withdrawals
from satlock_controller.storage.database import FILE_NAME, NotDurable, damaged
from satlock_controller.storage.export import ledger_page
from satlock_controller.storage.ledger import Ledger
from satlock_controller.storage.orders import order_id
from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.times import iso
from satlock_core.wire import messages as m
from satlock_core.wire.alarms import LATCHED, Alarm
from satlock_core.wire.messages import Refused

log = logging.getLogger("satlock")

_LARGE_STEP_MS = 600_000  # a clock that moves this far was not merely trimmed
_REVIEW_MS = 1000


class Service:
    """The controller's parts, wired together behind `advance` and `receive`."""

    def __init__(self, settings: Settings, now_ms: int = 0) -> None:
        """Open the ledger and resume from it. A bench's clock gives no `now_ms`.

        The time is then that of the ledger's last slot.
        """
        self._settings = settings
        self._ledger = ledger = Ledger(settings.state, settings.keep_slots)
        try:
            self._alarms, self._notices = Alarms(ledger.trail), Notices(ledger.trail)
            self._store = UploadStore(settings, ledger, self._notices)
            self._records = records = LedgerRecords(ledger, self._store, self._alarms, now_ms)
            last = ledger.last_slot()
            self.now_ms = now_ms or (last.time_ms if last else 0)
            health = OnboardHealth if settings.satellite else Health
            self._health = health(self._alarms, ledger.trail, self.now_ms)
            self._sequencer = Sequencer(
                self._store.queue,
                records,
                self._health,
                self._network_for,
                now_ms,
                records.resume(),
                claims=Claims(ledger.claims, records.save_claims),
                review_devices=self._health.review_slot,
            )
            self._confirmations = Confirmations(ledger, self._notices, self.now_ms)
        except (ValueError, TypeError, KeyError, sqlite3.Error) as error:
            ledger.database.close()
            raise damaged(settings.state / FILE_NAME, error) from None
        except InputError:
            ledger.database.close()
            raise
        self._counters = Counter(
            overruns=0, clock_steps=0, reports=0, repeats=0, qber_aborts=0, no_light=0
        )
        self.refusals: Counter[str] = Counter()
        self._intake = ReportIntake(
            ledger, records, self._health, self._notices, settings.qber_abort, self._counters
        )
        self._unreported = UnreportedContacts(ledger, self._health, self._notices)
        self._deliveries = Deliveries(ledger, self._notices, on_board=bool(settings.satellite))
        self._inventories = Inventories(ledger, self._deliveries, settings.qber_abort)
        self._reconciler = Reconciler(
            ledger, self._confirmations, self._deliveries, self._inventories
        )
        withdrawals = Withdrawals(self._store.queue, records.contacts, self._health)
        self._operator = OperatorRequests(
            ledger, self._health, self._notices, self._intake, self._reconciler, withdrawals
        )
        self._uploads = Uploads(self._store, settings.state)
        self._dispatcher = Dispatcher(
            ledger,
            records,
            self._health,
            self._confirmations,
            Courier(ledger.totals, self._deliveries, self._inventories),
            self._sequencer.claims,
            self._store.queue,
        )
        self._worst_cycle_ms = 0.0
        if ledger.database.unwritable:
            self._alarms.note_unwritable(ledger.database.unwritable)

    @property
    def ledger(self) -> Ledger:
        return self._ledger

    @property
    def alarms(self) -> Alarms:
        return self._alarms

    def close(self) -> None:
        self._uploads.close()
        self._ledger.database.close()

    def next_boundary_ms(self) -> int | None:
        return self._sequencer.next_boundary_ms(self.now_ms)

    def shortest_slot_ms(self) -> int:
        return self._store.queue.shortest_slot_ms()

    def note_clock_step(self, moved_ms: int) -> None:
        """Count a step of the clock, and give a notice if it is large. Call `advance` next."""
        self._counters["clock_steps"] += 1
        detail = f"the clock stepped by {moved_ms / 1000:+,.1f} s from {iso(self.now_ms)}"
        if abs(moved_ms) < _LARGE_STEP_MS:
            log.warning("%s", detail)
            return
        with contextlib.suppress(NotDurable):
            self._notices.add(max(0, self.now_ms + moved_ms), Alarm.CLOCK, detail, detail)

    def advance(self, now_ms: int) -> m.Outgoing:
        """Move to a time, and command the slot if one is due."""
        if now_ms < self.now_ms:
            self._health.note_clock_went_back(now_ms)
        # The daemon advances before every message, and a review can take a millisecond.
        review_due = now_ms // _REVIEW_MS != self.now_ms // _REVIEW_MS
        self.now_ms = now_ms
        began = time.perf_counter()
        self._records.outdate_lost_timelines(now_ms)
        decided = self._sequencer.advance(now_ms)
        if self._records.contacts.in_force and not self._store.queue.due(now_ms):
            self._records.revise_contacts([], now_ms)
        outgoing = self._dispatcher.unsent_orders(now_ms, decided=bool(decided))
        if decided or review_due:
            self._review_alarms(self._stocks())
        cycle_ms = (time.perf_counter() - began) * 1000
        self._worst_cycle_ms = max(self._worst_cycle_ms, cycle_ms)
        if decided:
            self._counters["overruns"] += cycle_ms > decided.mission.slot_ms / 2
        return outgoing

    def receive(self, route: bytes, sender: Sender, frame: bytes) -> m.Outgoing:
        """Return the answers to one frame. Nothing that the frame holds can make this raise.

        Any timeline that it changed goes first, even if the frame was then refused.
        """
        answers = self._take_frame(route, sender, frame)
        return [*self._dispatcher.unsent_timelines(self.now_ms), *answers]

    def refuse(self, route: bytes, refused: Refused) -> m.Outgoing:
        """Count a refusal, and return the message that tells the sender of it."""
        self.refusals[refused.reason] += 1
        count = self.refusals[refused.reason]
        if count <= 10 or count.bit_count() == 1:  # a flood must not fill the log
            log.warning("refused (%s, number %d): %r", refused.reason, count, refused.detail)
        return [(route, m.Refusal(reason=refused.reason, detail=refused.detail))]

    def _take_frame(self, route: bytes, sender: Sender, frame: bytes) -> m.Outgoing:
        try:
            message = m.decode(frame)
            authorise(sender, message)
            if isinstance(message, m.Tick):
                return [*self._tick(message), (route, m.Ack())]
            message = beside_later_outages(self._ledger, message, sender)
            try:
                with in_turn(self._ledger, subject_of(message), sender):
                    *replies, last = ((route, one) for one in self._answer(route, sender, message))
            finally:
                for satellite in self._ledger.totals.pools.take_changed():
                    self._restate(satellite)
            return [*replies, *self._dispatcher.unsent_pairings(self.now_ms), last]
        except NotDurable as error:
            self._alarms.note_unwritable(error)
            return self.refuse(route, Refused("not-durable", f"cannot write ({error}); try again"))
        except Refused as refused:
            return self.refuse(route, refused)
        except Exception as error:  # one bad exchange must not stop the slots
            log.exception("a message could not be handled")
            return self.refuse(route, Refused("internal", type(error).__name__))

    def _answer(self, route: bytes, sender: Sender, message: m.Message) -> list[m.Message]:
        match message:
            case m.Ping():
                return [message]
            case m.SkyReading():
                require_known(self._ledger, "station", message.station)
                self._health.note_reading(message, self.now_ms)
            case m.StockReading():
                self._records.stocks.receive(message, self._sequencer.running, self.now_ms)
            case m.Heartbeat():
                return [*self._dispatcher.heartbeat(route, message, self.now_ms), m.Ack()]
            case m.Grant():
                self._sequencer.claims.receive(message)
            case m.Report():
                receipt = self._intake.receive(message, self.now_ms)
                self._after_counting(message)
                if receipt.held == "unordered":  # a ledger that was lost may have ordered it
                    self._inventories.ask(("satellite", message.satellite))
                return [receipt]
            case m.Paired():
                if ("satellite", message.satellite) in self._ledger.names:
                    self._confirmations.receive(message, self.now_ms, self.shortest_slot_ms())
            case m.Parity() | m.Consigned() | m.Inventory() | m.Blocks():
                return [*self._take_word_on_key(message), m.Ack()]
            case m.BooksRequest():
                return [self._reconciler.books(message.satellite, self._demands())]
            case m.Chunk():
                return [self._uploads.receive(message, self.now_ms, sender)]
            case m.StatusRequest():
                stocks = self._stocks()
                self._review_alarms(stocks)
                return [self._status(sender, stocks, with_pools=message.pools)]
            case m.OverviewRequest():
                parts = self._store.queue, self._ledger, self._records, self._health
                return [overview(message, *parts, self.now_ms)]
            case m.LedgerRequest():
                return [ledger_page(self._ledger.database.read, message)]
            case m.Outage():
                self._records.try_to_catch_up()  # a full disk must not keep a mount at work
                return [self._operator.outage(message, self.now_ms, sender)]
            case m.Cancel() | m.Retire() | m.Acknowledge() | m.Ruling() | m.Reconcile():
                return [m.Done(detail=self._obey(message, sender))]
        return [m.Ack()]

    def _take_word_on_key(
        self, message: m.Parity | m.Consigned | m.Inventory | m.Blocks
    ) -> list[m.Message]:
        """Act on what a device says of its key, and return any word on what it may discard."""
        now_ms = self.now_ms
        match message:
            case m.Parity():
                self._deliveries.receive_parity(message, now_ms)
                self._confirmations.refresh(message.satellite)
                if message.failed:
                    self._inventories.ask(("satellite", message.satellite))
            case m.Consigned():
                closed = self._deliveries.receive_answer(message, now_ms)
                numbered = self._ledger.totals.numbered
                if closed and not (self._store.queue.due(now_ms) or numbered.on_their_way(1)):
                    self._inventories.ask()  # so that no spent key outlasts the mission
            case m.Inventory():
                require_known(self._ledger, "satellite", message.satellite)
                return self._inventories.receive(message, now_ms)
            case m.Blocks():
                require_known(self._ledger, "station", message.station)
                return self._inventories.receive_blocks(message, now_ms)
        return []

    def _after_counting(self, report: m.Report) -> None:
        """Follow a report that may have changed a pool."""
        self._ledger.totals.pools.note_changed(report.satellite)
        block = order_id(report.time_ms, report.satellite, report.target)
        self._inventories.apply_length(report.target, block, self.now_ms)
        self._records.pay_debts(report.satellite, self.now_ms)

    def _obey(
        self, request: m.Cancel | m.Retire | m.Acknowledge | m.Ruling | m.Reconcile, sender: Sender
    ) -> str:
        """Carry out an operator's request, and return what was done."""
        self._records.catch_up()
        match request:
            case m.Cancel():
                return self._store.cancel(request.plan, self.now_ms, sender)
            case m.Retire():
                detail = self._operator.retire(request, self.now_ms, sender)
                self._dispatcher.forget_station(request.station)
            case m.Acknowledge():
                detail = self._operator.acknowledge(request, self.now_ms, sender)
                self._sequencer.note_slots_voided()
            case m.Ruling():
                report, detail = self._operator.rule(request, self.now_ms, sender)
                self._after_counting(report)
                self._inventories.ask(("satellite", report.satellite))
            case m.Reconcile():
                detail = self._operator.reconcile(request, self._demands(), self.now_ms, sender)
                self._records.pay_debts(request.satellite, self.now_ms)
        return detail

    def _tick(self, tick: m.Tick) -> m.Outgoing:
        if self._settings.clock != "bench":
            raise Refused("wrong-clock", "this controller follows UTC; start it with --clock bench")
        if tick.time_ms < self.now_ms:  # a bench may skip ahead as it likes
            self.note_clock_step(tick.time_ms - self.now_ms)
        return self.advance(tick.time_ms)

    def _demands(self) -> Demands:
        missions = (held.mission for held in self._store.queue.plans)
        return {
            name: stations_of(mission, k)
            for mission in missions
            for k, name in enumerate(mission.demand_names)
        }

    def _network_for(self, held: HeldPlan) -> Network | None:
        model = self._store.model_for(held)
        return model.model if model else None

    def _restate(self, satellite: str) -> None:
        if self._sequencer.running:
            self._records.restate(self._sequencer.running, satellite)

    def _stocks(self) -> tuple[m.StockStatus, ...]:
        return self._records.stocks.statuses(self._sequencer.running, self.now_ms)

    def _review_alarms(self, stocks: tuple[m.StockStatus, ...]) -> None:
        """Raise and clear the alarms that do not wait for a slot, and save every change."""
        sequencer, running, now_ms = self._sequencer, self._store.queue.running, self.now_ms
        mission = running.mission if running else None
        if mission and sequencer.mode(now_ms) == "running" and not sequencer.counters["slots"]:
            # After a start in mid-slot, silent devices must show before the next slot begins.
            self._health.review_silence(mission, mission.slot_at(now_ms))
        elif not self._store.queue.due(now_ms):
            self._health.review_between_plans()
        self._unreported.review(mission, now_ms)
        for name in LATCHED:
            self._alarms.set(name, self._notices.waiting(name) + self._also_about(name))
        out = {one.name for one in self._health.outages_after(now_ms) if one.start_ms <= now_ms}
        unanswered = sequencer.claims.review(running.plan if running else None, now_ms, out)
        self._alarms.set(Alarm.UNANSWERED_CLAIM, unanswered)
        self._confirmations.follow_clock(now_ms)
        self._health.alarm(Alarm.UNCONFIRMED_PAIRING, self._confirmations.overdue(now_ms, mission))
        mismatches = self._ledger.totals.devices.mismatches()
        differing = (f"{name}: {'; '.join(one.differences)}" for name, one in mismatches.items())
        self._alarms.set(Alarm.POOL_MISMATCH, tuple(differing))
        self._alarms.set(Alarm.STALLED_DELIVERY, self._deliveries.stalled(now_ms))
        self._records.stocks.review(stocks, now_ms)
        self._alarms.save_changes(now_ms)

    def _also_about(self, latched: Alarm) -> tuple[str, ...]:
        """Return what keeps up an alarm besides its notices."""
        if latched is not Alarm.CLOCK or self._sequencer.phase is not Phase.HOLDING:
            return ()
        return (
            f"it is behind slots that were decided up to {iso(self._sequencer.decided_until_ms)}; "
            "if it is right, use `satlock acknowledge --clock`",
        )

    def _status(
        self, sender: Sender, stocks: tuple[m.StockStatus, ...], *, with_pools: bool
    ) -> m.Status:
        mode, alarms = self._sequencer.mode(self.now_ms), self._alarms.raised()
        return m.Status(
            mode="degraded" if mode == "running" and alarms else mode,
            clock=self._settings.clock,
            time_ms=self.now_ms,
            policy=self._settings.policy,
            qber_abort=self._settings.qber_abort,
            alarms=alarms,
            counters={**self._sequencer.counters, **self._counters},
            refusals=dict(self.refusals),
            worst_cycle_ms=round(self._worst_cycle_ms, 3),
            outages=self._health.outages_after(self.now_ms),
            most_outages=limits.OUTAGES_OF_A_NAME,
            role=sender.role,
            stocks=stocks,
            satellite=self._settings.satellite or "",
            **plan_fields(self._store, self._sequencer, self.now_ms),
            **ledger_fields(self._ledger, with_pools=with_pools),
        )
