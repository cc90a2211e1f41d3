"""Judging a flight tick by tick. It looks only at slots in which something could happen."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from satlock_core.arrays import Ints
from satlock_core.mission.mission import Mission
from satlock_core.wire.messages import Command, Message, Pair, Report, Status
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
from satlock_hil.judge.audit import Judge
from satlock_hil.judge.evidence import Exchange
from satlock_hil.judge.pairings import DuePairings
from satlock_hil.judge.reference import Reference
from satlock_hil.judge.situation import Situation, situation_at
from satlock_hil.judge.stock import NeededPairings
from satlock_hil.judge.verdict import Verdict

RECOVERY_SLOTS = 2
_LEAST_PATIENCE_MS = 60_000


class TickJudge(ABC):
    def __init__(
        self,
        mission: Mission,
        faults: Sequence[Fault],
        opening: Status,
        terminals: Terminals,
        reference: Reference,
    ) -> None:
        self._mission, self._reference = mission, reference
        patience_ms = max(2 * mission.slot_ms, _LEAST_PATIENCE_MS)
        self.general = Judge(mission, opening, terminals, patience_ms)
        self._verdict = self.general.verdict
        self.calm = np.ones(mission.slots + 1, dtype=bool)
        for fault in faults:
            if fault.kind != "cloud":  # cloud is weather, which a healthy controller copes with
                self.calm[fault.slot : fault.end_slot + RECOVERY_SLOTS] = False
        self._watch_until = RECOVERY_SLOTS
        self._news: dict[Report, bool] = {}
        self._due: DuePairings | None = None
        self._closing = False
        self._doubts: dict[int, str] = {}
        self._killed_in: dict[int, Situation] = {}
        """Slots whose decision a kill fell on, with what the controller knew before it."""
        self._jumped_in: int | None = None
        self._decided_early: set[int] = set()
        self._held: set[int] = set()
        """Slots that were decided at a stepped time, and have since come round."""
        self._has_older_readings = opening.counters.get("slots", 0) > 0

    def needed_slots(self) -> Iterable[int]:
        """Those that a bench must fly. In the others there is nothing to decide or to judge."""
        troubled = np.flatnonzero(~self.calm[:-1])
        busy = set(self._mission.busy_slots.tolist())
        return busy.union(troubled.tolist(), np.maximum(0, troubled - 1).tolist())

    @abstractmethod
    def pointing(self, slot: int) -> Ints:
        """[satellites] As `slot` begins."""

    @abstractmethod
    def chosen(self) -> Ints:
        """All that the controller has ordered."""

    @abstractmethod
    def work_in(self, slot: int) -> tuple[int, dict[str, Command]]:
        """A time in it for which only these were ordered, and each satellite's order."""

    @abstractmethod
    def _see(self, exchange: Exchange, begun_slot: int) -> None:
        """Note the orders as they leave the controller."""

    @abstractmethod
    def _hear_of(self, report: Report, begun_slot: int, *, surely: bool) -> None:
        """Put it in the news, if it bears on the next decision."""

    @abstractmethod
    def _is_busy(self, slot: int) -> bool: ...

    @abstractmethod
    def _must_decide(self, slot: int) -> bool: ...

    @abstractmethod
    def _check_decision(self, situation: Situation, status: Status) -> None: ...

    def _lasting_news(self, slot: int) -> dict[Report, bool]:
        """What still bears on the decision after this slot's."""
        return {}

    def doubt(self, slot: int, why: str) -> None:
        """What the controller knew in this slot cannot be told."""
        self._doubts[slot] = why

    def note(self, exchange: Exchange, begun_slot: int) -> None:
        for report, surely in self.general.note(exchange):
            self._watch_until = begun_slot + 1 + RECOVERY_SLOTS
            self._hear_of(report, begun_slot, surely=surely)
        self._see(exchange, begun_slot)
        if any(isinstance(reply, Pair) for reply in exchange.replies):
            self._watch_until = begun_slot + RECOVERY_SLOTS

    def restarted(self, slot: int, status: Status, *, while_deciding: bool) -> None:
        if while_deciding:
            self._killed_in[slot] = self._situation(slot, status)
        self.general.restarted(self._mission.time_ms(slot), status)
        self._news = dict.fromkeys(self._news, False)
        self._has_older_readings = False

    def clock_stepped(
        self, slot: int, before: Status, stepped: Status, after: Status, replies: Sequence[Message]
    ) -> None:
        """Just before `slot`, the clock jumped and was put right."""
        general, when = self.general, f"slot {slot}"
        general.counters.check(when, before)
        check_no_work(self._verdict, when, replies)
        landed = self._mission.slot_at(stepped.time_ms)
        if slot > 0 and landed < slot - 1 and self._must_decide(landed):
            check_holding(self._verdict, when, stepped)
        if landed >= slot:
            self._jumped_in = slot
            if stepped.counters["slots"] > before.counters["slots"]:
                self._decided_early.add(landed)
        made = general.new_pairings(when, after, misdated=True)
        if due := self._due_pairings():
            due.excuse(made)
            rested = [] if self._must_decide(landed) else [landed]  # it pairs, though it is idle
            due.clock_reached = max([due.clock_reached, *self._decided_early, *rested])
        step_ms = abs(stepped.time_ms - before.time_ms)
        general.notices.expect("clock", surely=step_ms >= NOTICED_STEP_MS)
        if step_ms:
            general.restarted(self._mission.time_ms(slot), after)

    def acknowledged(self) -> None:
        self.general.notices.acknowledged()
        self._decided_early.clear()

    def watches(self, slot: int) -> bool:
        due = self._due_pairings()
        return bool(
            slot <= self._watch_until
            or self._is_busy(slot)
            or not (self.calm[slot] and self.calm[slot - 1])
            or self._closing
            or self.general.notices.waiting
            or self.general.confirmations.waiting
            or (due and (due.falls_due(slot) or due.known.first_slot == slot))
        )

    def decided(self, slot: int, status: Status | None) -> None:
        """Just after the slot's decision, with the status if the judge `watches` it."""
        sure = slot not in self._killed_in and slot not in self._decided_early
        self.general.counters.expect("slots", surely=sure and self._must_decide(slot))
        if status:
            self._examine(slot, status)
        if slot in self._decided_early:
            self._news = dict.fromkeys(self._news, False)
        else:
            self._news = self._lasting_news(slot)

    def conclude(self, status: Status) -> Verdict:
        return self.general.conclude(self._mission.end_ms, status)

    def _examine(self, slot: int, status: Status) -> None:
        when = f"slot {slot}"
        self._check_pairings(slot, status)
        expected = self.general.audit(when, self._mission.time_ms(slot), status)
        if slot in self._decided_early:
            if slot != self._jumped_in:  # otherwise it is simply the slot in progress
                check_holding(self._verdict, when, status)
            self._held.add(slot)
            return
        situation = self._situation(slot, status)
        if why := self._doubts.get(slot):
            for check in ("choices", "alarms", *["recovery"] * bool(self.calm[slot])):
                self._verdict.skip(check, why)
            return
        expected |= situation.alarms
        if slot in self._killed_in:
            # It decided before the kill, and its commands may be lost; or after, and gave none.
            expected |= dict.fromkeys(situation.alarms, EITHER)
            situation = self._killed_in[slot]
        self._check_alarms(slot, status, expected)
        self._check_decision(situation, status)

    def _situation(self, slot: int, status: Status) -> Situation:
        evidence, pointing = self.general.evidence, self.pointing(slot)
        return situation_at(self._mission, slot, evidence, self._news, pointing, status)

    def _check_alarms(self, slot: int, status: Status, expected: dict[str, Expected]) -> None:
        for wrong in wrong_alarms(status, expected):
            self._fail("alarms", slot, wrong)
        if status.mode != ("degraded" if status.alarms else "running"):
            self._fail("alarms", slot, f"the controller is in mode {status.mode}")

    def _check_pairings(self, slot: int, status: Status) -> None:
        made = self.general.new_pairings(f"slot {slot}", status)
        if due := self._due_pairings():
            # The plan before may close, and a new one may bring its pairings forward.
            if slot == due.known.first_slot or self._closing:
                due.excuse(made)
                made.clear()
            if slot not in self._decided_early:
                due.check(slot, made, status)
        elif self._mission.relay.pooled_stations:
            self._verdict.skip("pairings", "without the plan, it is not known when they fall due")
        self._closing = status.closing

    def _due_pairings(self) -> DuePairings | None:
        known = self._reference.known
        if known and not (self._due and self._due.known is known):
            by_need = self._mission.rules.objective == "supply"
            self._due = (NeededPairings if by_need else DuePairings)(self._verdict, known)
        return self._due

    def _fail(self, check: str, slot: int, what: str) -> None:
        self._verdict.fail(check, f"slot {slot}: {what}")
        if self.calm[slot]:
            self._verdict.fail("recovery", f"slot {slot}: {what}")
