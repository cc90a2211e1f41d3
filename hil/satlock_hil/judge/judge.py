"""Judging one controller slot by slot, against what it is known to have heard.

The bench tells the judge of every exchange, restart and clock step, and gives it a status after
each slot in which something could happen. `slots/` and `contacts/` add what depends on the unit.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np

from satlock_core.arrays import Bools, Ints
from satlock_core.contacts.contact import Contact
from satlock_core.mission.mission import Mission
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.capabilities import Capabilities
from satlock_core.wire.messages import Command, Message, Pair, Report, Status, StockReading
from satlock_hil.devices.key_users import TrueStock
from satlock_hil.devices.terminals import Terminals
from satlock_hil.faults.fault import Fault
from satlock_hil.judge.alarms import (
    EITHER,
    NOTICED_STEP_MS,
    Expected,
    check_holding,
    check_no_work,
    wrong_alarms,
)
from satlock_hil.judge.audit import SET_BY_DECISIONS, Auditor
from satlock_hil.judge.evidence import Exchange
from satlock_hil.judge.operator import OperatorCheck
from satlock_hil.judge.pairings import DuePairings
from satlock_hil.judge.reference import KnownPlan, Reference
from satlock_hil.judge.situation import Situation, situation_at
from satlock_hil.judge.stock import NeededPairings
from satlock_hil.judge.verdict import Verdict

RECOVERY_SLOTS = 2
_LEAST_PATIENCE_MS = 60_000
_NO_TROUBLE = ("cloud", "released-terminal")  # a healthy controller copes with these all the time


class Judge(ABC):
    def __init__(
        self,
        mission: Mission,
        faults: Sequence[Fault],
        opening: Status,
        terminals: Terminals,
        reference: Reference[Any],
    ) -> None:
        self._mission, self._faults, self._reference = mission, faults, reference
        patience_ms = max(2 * mission.slot_ms, _LEAST_PATIENCE_MS)
        self._auditor = Auditor(mission, opening, terminals, patience_ms)
        self.verdict = self._auditor.verdict
        self.operator = OperatorCheck(self.verdict, mission)
        self.can = Capabilities.of(opening)
        self.calm = _calm_slots(mission, faults)
        self._watch_until = RECOVERY_SLOTS
        self._bad_reports: dict[Report, bool] = {}
        """The reports that may rest a link or raise an alarm next, and whether each surely does."""
        self._due: DuePairings | None = None
        self._closing = False
        self._doubts: dict[int, str] = {}
        self._killed_in: dict[int, Situation] = {}
        """The slots whose decision a kill fell on, with what the controller knew before it."""
        self._jumped_in: int | None = None
        self._lost_slots: set[int] = set()
        """The slots between a backup and its restoring, of which the ledger knows nothing."""
        self._decided_early: set[int] = set()
        self._held: set[int] = set()
        """The slots that were decided at a stepped time, and have since come round."""
        self._has_older_readings = opening.counters.get("slots", 0) > 0

    @property
    def awaits_operator(self) -> bool:
        """A notice may be waiting to be acknowledged."""
        return self._auditor.notices.waiting

    @property
    def plan_is_cancelled(self) -> bool:
        """The operator has cancelled the last plan that the controller was given."""
        known = self._reference.known
        return known is not None and known.cancelled_in is not None

    def needed_slots(self) -> Iterable[int]:
        """Return the slots to fly. In the others there is nothing to decide or to judge."""
        return self._slots_around(self._faults)

    def _slots_around(self, faults: Iterable[Fault]) -> set[int]:
        """Return the busy slots, and those from just before each fault until its recovery."""
        troubled = np.flatnonzero(~_calm_slots(self._mission, faults)[:-1])
        busy = set(self._mission.busy_slots.tolist())
        return busy.union(troubled.tolist(), np.maximum(0, troubled - 1).tolist())

    @abstractmethod
    def pointing(self, slot: int) -> Ints:
        """Return the target [satellites] that each satellite has as a slot begins."""

    @abstractmethod
    def chosen(self) -> Ints:
        """Return all that the controller has ordered."""

    def contacts_in_force(self, slot: int) -> Set[Contact]:
        """Return the contacts that its devices have been told of, and that are not over."""
        return frozenset()

    @abstractmethod
    def work_in(self, slot: int) -> tuple[int, dict[str, Command]]:
        """Return a time in a slot for which only these were ordered, and the orders by name."""

    @abstractmethod
    def _see(self, exchange: Exchange, begun_slot: int) -> None:
        """Note the orders as they leave the controller."""

    @abstractmethod
    def _hear_of(self, report: Report, begun_slot: int, *, surely: bool) -> None:
        """Add a report to the bad ones, if it bears on the next decision."""

    @abstractmethod
    def _is_busy(self, slot: int) -> bool: ...

    @abstractmethod
    def _needs_a_decision(self, slot: int) -> bool:
        """Return whether a controller whose plan is running has to decide a slot."""

    def _must_decide(self, slot: int) -> bool:
        planless = self.plan_is_cancelled or slot in self.operator.slots_without_a_plan
        return not planless and self._needs_a_decision(slot)

    def _devices_at_work(self, slot: int, untold: Set[str] = frozenset()) -> set[str]:
        """Return both ends of each order for a slot, but for the orders of `untold` satellites."""
        orders = (order for name, order in self.work_in(slot)[1].items() if name not in untold)
        return {name for order in orders for name in (*order.satellites, *order.stations)}

    def _beyond_recall(self, situation: Situation) -> Set[str]:
        """Return the satellites whose orders cannot be taken back in a slot."""
        return frozenset()

    @abstractmethod
    def _check_decision(self, situation: Situation, status: Status) -> None: ...

    def _lasting_bad_reports(self, slot: int) -> dict[Report, bool]:
        """Return the bad reports that still bear on the decision after this slot's."""
        return {}

    def _doubt_bad_reports(self) -> None:
        self._bad_reports = dict.fromkeys(self._bad_reports, False)

    def doubt(self, slot: int, why: str) -> None:
        """Take note that what the controller knew in this slot cannot be told."""
        self._doubts[slot] = why

    def note(self, exchange: Exchange, begun_slot: int) -> None:
        for report, surely in self._auditor.note(exchange):
            self._watch_until = begun_slot + 1 + RECOVERY_SLOTS
            self._hear_of(report, begun_slot, surely=surely)
        self._see(exchange, begun_slot)
        if any(isinstance(reply, Pair) for reply in exchange.replies):
            self._watch_until = begun_slot + RECOVERY_SLOTS

    def note_figures(self, figures: Mapping[StockReading, TrueStock], slot: int) -> None:
        """Learn the truth behind the figures that key managers give as a slot begins."""
        self._auditor.evidence.figures.update(figures)
        if figures:
            self._watch_until = max(self._watch_until, slot)

    def restarted(self, slot: int, status: Status, *, while_deciding: bool) -> None:
        if while_deciding:
            self._killed_in[slot] = self._situation(slot, status)
        self._auditor.restarted(self._mission.time_ms(slot), status)
        self._doubt_bad_reports()
        self._has_older_readings = False

    def clock_stepped(
        self, slot: int, before: Status, stepped: Status, after: Status, replies: Sequence[Message]
    ) -> None:
        """Take note that the clock jumped, and was put right, just before `slot`."""
        auditor, when = self._auditor, f"slot {slot}"
        auditor.counters.check(when, before)
        check_no_work(self.verdict, when, replies)
        landed = self._mission.slot_at(stepped.time_ms)
        is_behind = any(later not in self._lost_slots for later in range(landed + 1, slot))
        if slot > 0 and is_behind and landed not in self._lost_slots and self._must_decide(landed):
            check_holding(self.verdict, when, stepped)
        if landed >= slot:
            self._jumped_in = slot
            if stepped.counters["slots"] > before.counters["slots"]:
                self._decided_early.add(landed)
        made = auditor.new_pairings(when, after, misdated=True)
        if due := self._due_pairings():
            due.excuse(made)
            rested = [] if self._must_decide(landed) else [landed]  # it pairs, though it is idle
            due.clock_reached = max([due.clock_reached, *self._decided_early, *rested])
        step_ms = abs(stepped.time_ms - before.time_ms)
        auditor.notices.expect(Alarm.CLOCK, surely=step_ms >= NOTICED_STEP_MS)
        if step_ms:
            auditor.restarted(self._mission.time_ms(slot), after)

    def acknowledged(self) -> None:
        self._auditor.notices.acknowledged()
        self._decided_early.clear()

    def cancelled(self, known: KnownPlan, slot: int) -> None:
        """Take note that the operator has cancelled the plan, just before a slot."""
        self._reference.follow(known._replace(cancelled_in=slot))

    def watches(self, slot: int) -> bool:
        """Return whether anything could happen in a slot, so that its status is needed."""
        due = self._due_pairings()
        return bool(
            slot <= self._watch_until
            or self._is_busy(slot)
            or not (self.calm[slot] and self.calm[slot - 1])
            or self._closing
            or self._auditor.notices.waiting
            or self._auditor.confirmations.waiting
            or (due and (due.falls_due(slot) or due.known.from_slot == slot))
        )

    def deciding(self, slot: int) -> None:  # noqa: B027  (most judges need no warning)
        """Take note that all has been said before a slot, and that it is about to begin."""

    def decided(self, slot: int, status: Status | None) -> None:
        """Judge a slot that has just been decided. It has a status if the judge `watches` it."""
        sure = slot not in self._killed_in and slot not in self._decided_early
        self._auditor.counters.expect("slots", surely=sure and self._must_decide(slot))
        if status:
            self._examine(slot, status)
        if slot in self._decided_early or self._plan_has_run_out(slot):
            self._doubt_bad_reports()
        else:
            self._bad_reports = self._lasting_bad_reports(slot)

    def conclude(self, status: Status) -> Verdict:
        end_ms, closed = self._mission.end_ms, not self.plan_is_cancelled
        return self._auditor.conclude(end_ms, status, self._standing_alarms(), closed=closed)

    def _standing_alarms(self) -> dict[str, Expected]:
        """Return what is expected of the devices' alarms that need no plan."""
        return {}

    def _examine(self, slot: int, status: Status) -> None:
        when = f"slot {slot}"
        if (known := self._reference.known) and known.from_slot == slot:
            self._auditor.stocks.follow(known.plan.mission, self._mission.time_ms(slot))
        self._check_pairings(slot, status)
        expected = self._auditor.audit(when, self._mission.time_ms(slot), status)
        if slot in self._decided_early:
            if slot != self._jumped_in:  # otherwise it is simply the slot in progress
                check_holding(self.verdict, when, status)
            self._held.add(slot)
            return
        if self._plan_has_run_out(slot):
            self._check_idle(slot, status, expected | dict.fromkeys(SET_BY_DECISIONS, EITHER))
            return
        situation = self._situation(slot, status)
        if why := self._doubts.get(slot):
            for check in ("choices", "alarms", *["recovery"] * bool(self.calm[slot])):
                self.verdict.skip(check, why)
            return
        at_work = self._devices_at_work(slot, self._beyond_recall(situation))
        self.operator.check_outages(slot, status, at_work)
        expected |= situation.alarms
        if slot in self._killed_in:
            # It decided before the kill, and its commands may be lost; or after, and gave none.
            expected |= dict.fromkeys(situation.alarms, EITHER)
            situation = self._killed_in[slot]
        self._check_alarms(slot, status, expected)
        self._check_decision(situation, status)

    def _plan_has_run_out(self, slot: int) -> bool:
        """Return whether its last plan is over, as when the next could not reach a satellite."""
        known = self._reference.known
        return known is not None and slot >= known.end_slot

    def _check_idle(self, slot: int, status: Status, expected: dict[str, Expected]) -> None:
        self._check_alarms(slot, status, expected | self._standing_alarms())
        if self.contacts_in_force(slot):
            self._fail("choices", slot, "a contact is in force, though no plan is")

    def _situation(self, slot: int, status: Status) -> Situation:
        evidence, pointing = self._auditor.evidence, self.pointing(slot)
        bad_reports, out = self._bad_reports, self.operator.out_of_service(slot, status)
        return situation_at(self._mission, slot, evidence, bad_reports, pointing, status, out)

    def _check_alarms(self, slot: int, status: Status, expected: dict[str, Expected]) -> None:
        for wrong in wrong_alarms(status, expected):
            self._fail("alarms", slot, wrong)
        flying = "degraded" if status.alarms else "running"
        idle: tuple[str, ...] = (
            ("no-plan", "ended", "waiting") if self.plan_is_cancelled else ("ended",)
        )
        if any(early > slot for early in self._decided_early):
            idle += ("holding",)
        if status.mode not in (idle if self._plan_has_run_out(slot) else (flying,)):
            self._fail("alarms", slot, f"the controller is in mode {status.mode}")

    def _check_pairings(self, slot: int, status: Status) -> None:
        made = self._auditor.new_pairings(f"slot {slot}", status)
        if self.plan_is_cancelled:
            paired = bool(made) and not self._closing
            self.operator.check_cancelled(slot, self._devices_at_work(slot), paired=paired)
        if due := self._due_pairings():
            # The plan before may close, and a new one may bring its pairings forward.
            if slot == due.known.from_slot or self._closing or self._plan_has_run_out(slot):
                due.excuse(made)
                made.clear()
            if not (slot in self._decided_early or self._plan_has_run_out(slot)):
                due.check(slot, made, status)
        elif self._mission.relay.pooled_stations:
            self.verdict.skip("pairings", "without the plan, it is not known when they fall due")
        self._closing = status.closing

    def _due_pairings(self) -> DuePairings | None:
        known = self._reference.known
        if known and not (self._due and self._due.known is known):
            by_need = self._mission.objective.pairs_on_need
            self._due = (NeededPairings if by_need else DuePairings)(self.verdict, known)
        return self._due

    def _fail(self, check: str, slot: int, what: str) -> None:
        self.verdict.fail(check, f"slot {slot}: {what}")
        if self.calm[slot]:
            self.verdict.fail("recovery", f"slot {slot}: {what}")


def _calm_slots(mission: Mission, faults: Iterable[Fault]) -> Bools:
    """Return which slots [slots + 1] are clear of the faults and of the recovery from them."""
    calm = np.ones(mission.slots + 1, dtype=bool)
    for fault in faults:
        if fault.kind not in _NO_TROUBLE:
            calm[fault.slot : fault.end_slot + RECOVERY_SLOTS] = False
    return calm
