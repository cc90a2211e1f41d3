"""The slot loop: given the time, which plan runs, what is paired, and what is chosen.

The daemon and evaluation both fly it. They differ only in where its records go, and in how it
learns of the sky.
"""

import logging
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Protocol

from satlock_controller.decision.state import Choice, Decided, DeviceReadings, Network
from satlock_controller.decision.step import step
from satlock_controller.service.claims import Claims
from satlock_controller.service.plan_accounts import QUICK_PAIRS, Closing, PlanAccounts
from satlock_controller.service.plan_queue import HeldPlan, PlanQueue
from satlock_controller.storage.slot_record import SlotRecord
from satlock_core.arrays import Floats
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.wire.messages import Mode

log = logging.getLogger("satlock")
_LATEST_START_MS = 5000
"""A slot is missed if it cannot be commanded within this time, or within half its length."""


class Records(Protocol):
    def accounts_for(self, held: HeldPlan) -> tuple[Accounts, Floats]:
        """Where key stands, and [satellites, demands] what this plan has paired so far."""

    def add_pairings(self, held: HeldPlan, now_ms: int, pairings: list[Pairing]) -> bool:
        """False if they could not be kept, and so must not be made."""

    def stock(self, held: HeldPlan, now_ms: int) -> Floats:
        """[demands] In whole bits, with the pairings that have yet to be confirmed."""

    def add_slot(self, held: HeldPlan, record: SlotRecord) -> None: ...

    def awaited(self, mission: Mission, now_ms: int) -> Floats:
        """[satellites, stations] The estimated key of contacts that are over, and unreported."""

    def latest_decided(self) -> tuple[int, int]:
        """The start and end of the latest slot."""

    def was_decided(self, start_ms: int, end_ms: int) -> bool:
        """Whether any of this span was."""


class Sequencer:
    def __init__(
        self,
        queue: PlanQueue,
        records: Records,
        readings: DeviceReadings,
        network_for: Callable[[HeldPlan], Network | None],
        started_ms: int = 0,
        last: Decided | None = None,
        most_pairs_at_once: float = QUICK_PAIRS,
        claims: Claims | None = None,
    ) -> None:
        """`last` is the decision from before a restart."""
        self._queue, self._records, self._readings = queue, records, readings
        self._network_for, self._most_pairs_at_once = network_for, most_pairs_at_once
        self.counters = Counter({"slots": 0, "missed_slots": 0, "fallbacks": 0, "node_cap_hits": 0})
        self.running = self._open(queue.running) if queue.running else None
        self.last, self.claims = last, claims or Claims()
        self.closings: list[Closing] = []
        self.latest_ms = records.latest_decided()
        self.holding = False
        """The clock is behind the latest slot decided, and nothing can be flown at this time."""
        self._next_slot: int | None = last.slot + 1 if last else None
        """None where no slot can have been missed: in a new plan, or after the clock went back."""
        self._now_ms = self._started_ms = started_ms
        self._rested: tuple[Mission, int] | None = None
        """The last slot in which there was nothing to decide."""
        self._closed_for = 0
        """How many satellites the last closing pairing was for."""
        self._interrupted = False
        """No plan was due at some time since the last decision, so nothing carries on from it."""

    @property
    def slot(self) -> int | None:
        """The last that the running plan decided."""
        running = self._queue.running
        ours = self.last and running and self.last.mission is running.mission
        return self.last.slot if self.last and ours else None

    def mode(self, now_ms: int) -> Mode:
        queue = self._queue
        if self.holding:
            return "holding"
        if (
            queue.running
            and queue.running.mission.start_ms <= now_ms < queue.running.mission.end_ms
        ):
            return "running"
        if any(queue.end_ms(held) > now_ms for held in queue.plans):
            return "waiting"
        return "ended" if queue.plans else "no-plan"

    def next_boundary_ms(self, now_ms: int) -> int | None:
        missions = (held.mission for held in self._queue.plans if held.mission.end_ms > now_ms)
        return min((m.time_ms(max(0, m.slot_at(now_ms) + 1)) for m in missions), default=None)

    def advance(self, now_ms: int) -> Decided | None:
        """Do what is due. Returns the decision, if a slot began."""
        if now_ms < self._now_ms:
            self._next_slot, self._started_ms = None, min(self._started_ms, now_ms)
        self._now_ms, self.holding = now_ms, False
        due = self._queue.due(now_ms)
        self._interrupted |= due is None
        if self.last and self.last.mission.slot_at(now_ms) == self.last.slot:
            self._next_slot = None if self.slot is None else self.slot + 1
            return None
        self._change_plan(due, now_ms)
        if not (due and self.running):
            self.holding = now_ms < self.latest_ms[0]
            return None
        mission, slot = due.mission, due.mission.slot_at(now_ms)
        start_ms, end_ms = mission.time_ms(slot), mission.time_ms(slot + 1)
        if self._rested == (mission, slot):
            return None
        # No time is ever decided twice, whatever the clock does.
        taken = start_ms < self.latest_ms[1] and self._records.was_decided(start_ms, end_ms)
        late = now_ms - start_ms > min(_LATEST_START_MS, mission.slot_ms // 2)
        missed = not taken and (late or start_ms < self._started_ms)
        self._count_missed(due, slot + missed)
        behind_ms = min(now_ms, self.last.span_ms[0]) if self.last else now_ms
        self._next_slot, self.holding = slot + 1, taken and behind_ms < self.latest_ms[0]
        if taken or missed:
            return None
        has_rested = self._rested is not None and self._rested[0] is mission
        self.running.pair_due(slot, now_ms, first=self.slot is None and not has_rested)
        carried = due.state.carried(None if self._interrupted else self.last, slot)
        if due.state.can_rest(slot, carried):
            self._readings.sky(due.plan, slot)  # for their alarms
            self._readings.links(due.plan, slot)
            self._rested = mission, slot
            return None
        self.last = Decided(mission, slot, self._decide(self.running, slot, carried))
        self._interrupted = False
        self.latest_ms = max(self.latest_ms, (start_ms, end_ms))
        return self.last

    def note_key_credited(self) -> None:
        """Take note that key has entered the running accounts, so they must be closed again."""
        if self.running:
            self.running.closed = False

    def reread_records(self) -> None:
        """After slots were made void."""
        self.latest_ms = self._records.latest_decided()
        self.holding &= self._now_ms < self.latest_ms[0]
        if self.last and not self._records.was_decided(*self.last.span_ms):
            self.last = None

    def _change_plan(self, due: HeldPlan | None, now_ms: int) -> None:
        """Close the running plan if it is over, and start the one that is due."""
        running = self.running = self.running if self._queue.running else None  # it was cancelled
        if running and running.held is not due and self._is_over(running.held, due, now_ms):
            ended = running.held
            self._count_missed(ended, ended.mission.slot_at(self._queue.end_ms(ended)))
            # With no plan to follow, a satellite's closing pairing waits for its last reports.
            ready = (ended.mission.closing_slots <= ended.mission.slot_at(now_ms)) | bool(due)
            ready |= now_ms < ended.mission.end_ms
            closed = running.closed and ready.sum() <= self._closed_for
            if not closed and all(one.held is not ended for one in self.closings):
                running.closed, self._closed_for = True, int(ready.sum())
                accounts = running.accounts.on_board(ready)
                self.closings.append(Closing(ended, accounts, self._most_pairs_at_once))
        self.closings = [
            one for one in self.closings if not (one.done and self._close(one, now_ms))
        ]
        if due and not (running and running.held is due):
            flown_ms = self.last.mission.time_ms(self.last.slot + 2) if self.last else 0
            self._queue.start(due, min(flown_ms, now_ms))
            self.running, self._next_slot = self._open(due), None

    def _is_over(self, held: HeldPlan, due: HeldPlan | None, now_ms: int) -> bool:
        """A plan that is replaced, or a patch that gives way again, passes its pools on instead."""
        if due is None:
            return now_ms >= self._queue.end_ms(held)
        if due.mission.rules.objective == "supply":  # which wants the key left flexible
            return False
        resumed = held.place.patch and due.mission.start_ms < held.mission.end_ms
        return now_ms >= held.mission.end_ms and not resumed

    def _close(self, closing: Closing, now_ms: int) -> bool:
        """False if its pairings could not be kept. Another plan may be running by now."""
        running = self.running
        if running and running.held is closing.held:
            return running.pair(closing.pairings(running.accounts), now_ms)
        ended = self._open(closing.held)
        kept = ended.pair(closing.pairings(ended.accounts), now_ms)
        if running:
            self.running = self._open(running.held)
        return kept

    def _open(self, held: HeldPlan) -> PlanAccounts:
        records = self._records
        return PlanAccounts(held, *records.accounts_for(held), records.add_pairings, records.stock)

    def _decide(self, running: PlanAccounts, slot: int, carried: object) -> Choice:
        held, state, readings = running.held, running.held.state, self._readings
        awaited = partial(self._records.awaited, held.mission, held.mission.time_ms(slot))
        seen = state.observe(slot, readings, running.accounts, awaited)
        if rights := self.claims.rights(held.plan, slot):
            seen = seen._replace(rights=rights)
        state.network = self._network_for(held)
        state.resume(carried, slot)
        decision = step(state, seen)
        self.counters["slots"] += 1
        self.counters["fallbacks"] += bool(decision.fallback)
        self.counters["node_cap_hits"] += decision.capped
        trouble = state.missing() or decision.fallback
        readings.alarm("model", (trouble,) if trouble else ())
        record = SlotRecord(state.policy, seen, carried, decision.chosen, state.samples_skies)
        self._records.add_slot(held, record)
        if seen.rights and decision.wanted is not None:
            self.claims.revise(held.plan, slot, seen.rights, decision.wanted)
        return decision.chosen

    def _count_missed(self, held: HeldPlan, upto: int) -> None:
        if self._next_slot is not None and upto > self._next_slot:
            if missed := held.state.busy_between(self._next_slot, upto):
                log.warning("missed slots %d to %d; nothing was decided", self._next_slot, upto - 1)
                self.counters["missed_slots"] += missed
            self._next_slot = upto
