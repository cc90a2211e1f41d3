"""The slot loop: given the time, which plan runs, what is paired, and what is chosen.

The daemon and evaluation both fly it. They differ only in where its records go, and in how it
learns of the sky. It is a state machine that only `Sequencer.advance` moves forward. The time may
jump either way, so any phase can follow any other. The first row that fits gives the next:

    Phase     The time lies                            Work on entering the phase
    DECIDED   in the slot that was decided last        none, since it has been done
    HOLDING   behind the latest slot decided, where    none; an operator may void those slots
              nothing can be flown
    IDLE      in no plan                               none
    SKIPPED   in a slot that was decided earlier, or   count a slot that began too long ago
              that began too long ago                  as missed
    RESTING   in a slot with nothing to decide         pair what is due, and review the devices
    DECIDED   in any other slot                        the same, then decide it and record it

So no time is ever decided twice, whatever the clock does. Plans change only outside the slot that
was decided last: the running plan is closed if it is over, and the one that is due starts. A large
closing pairing is worked out beside the slots, and is made by the first `advance` after it is done.
"""

import logging
from collections.abc import Callable, Mapping
from enum import Enum, auto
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
from satlock_core.plan.plan import Plan
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.messages import Mode

log = logging.getLogger("satlock")
_LATEST_START_MS = 5000
"""A slot is missed if it cannot be commanded within this time, or within half its length."""


class Phase(Enum):
    """The states of the slot loop, which the top of this file explains."""

    IDLE = auto()
    HOLDING = auto()
    SKIPPED = auto()
    RESTING = auto()
    DECIDED = auto()


class Records(Protocol):
    """The place where the sequencer keeps what it does: the ledger, or a simulator's memory."""

    def accounts_for(self, held: HeldPlan) -> tuple[Accounts, Floats]:
        """Return where key stands, and [satellites, demands] what this plan has paired so far.

        The sequencer keeps those accounts, and makes its pairings in them.
        """

    def add_pairings(self, held: HeldPlan, now_ms: int, pairings: list[Pairing]) -> bool:
        """Keep the pairings. Return False if that fails, and then they must not be made."""

    def open_stocks(self, held: HeldPlan, now_ms: int) -> Floats:
        """Open any stock that this plan is the first to use, and return [demands] the stocks.

        They are in whole bits, and include the pairings that have yet to be confirmed.
        """

    def add_slot(self, held: HeldPlan, record: SlotRecord) -> None:
        """Keep a slot's decision, with all that it was made from."""

    def awaited(self, mission: Mission, now_ms: int) -> Floats:
        """Return [satellites, stations] the estimated key of contacts that ended unreported."""

    def latest_decided(self) -> tuple[int, int]:
        """Return the start and the end of the latest slot that was ever decided."""

    def was_decided(self, start_ms: int, end_ms: int) -> bool:
        """Return whether any part of this span has been decided."""


class Sequencer:
    """The slot loop. Others may read its properties, and change it only through its methods."""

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
        review_devices: Callable[[Plan, int], None] = lambda plan, slot: None,
        closing_failed: Callable[[str], None] = lambda trouble: None,
    ) -> None:
        """Start the loop, going on from the `last` decision before a restart if there was one.

        `review_devices` is called once in each slot that is decided or rested, after the
        `readings` for that slot have been taken. `closing_failed` is told in words of each closing
        pairing that had to fall back.
        """
        self._queue, self._records, self._readings = queue, records, readings
        self._network_for, self._most_pairs_at_once = network_for, most_pairs_at_once
        self._claims, self._review_devices = claims or Claims(), review_devices
        self._closing_failed = closing_failed
        self._counters = {"slots": 0, "missed_slots": 0, "fallbacks": 0, "node_cap_hits": 0}
        self._phase = Phase.IDLE
        self._now_ms = self._started_ms = started_ms
        self._running = self._open(queue.running) if queue.running else None
        self._closings: list[Closing] = []
        self._last = last
        """The decision that was made last. After a wrong clock it may not be the latest."""
        self._latest_start_ms, self._latest_end_ms = records.latest_decided()
        self._next_slot: int | None = last.slot + 1 if last else None
        """The first slot that could be missed. A new plan, or a clock gone back, has none yet."""
        self._rested: tuple[Mission, int] | None = None
        """The last slot in which there was nothing to decide."""
        self._left_for_an_earlier: HeldPlan | None = None
        """The plan that a clock left by going back, unless a slot has been decided since."""
        self._contacts_withdrawn = False
        """No plan was due at some time since the last decision, so its contacts were withdrawn.

        In slots nothing is withdrawn, and the satellites point where they did.
        """

    @property
    def phase(self) -> Phase:
        return self._phase

    @property
    def claims(self) -> Claims:
        return self._claims

    @property
    def counters(self) -> Mapping[str, int]:
        return self._counters

    @property
    def running(self) -> PlanAccounts | None:
        """The accounts of the plan that started last, even if it has ended."""
        return self._running

    @property
    def is_closing(self) -> bool:
        """A closing pairing has been begun, and has yet to be made."""
        return bool(self._closings)

    @property
    def decided_until_ms(self) -> int:
        """The end of the latest slot that was ever decided."""
        return self._latest_end_ms

    @property
    def slot(self) -> int | None:
        """The last slot that the running plan decided, if it has decided any."""
        running, last = self._queue.running, self._last
        return last.slot if last and running and last.mission is running.mission else None

    def mode(self, now_ms: int) -> Mode:
        """Return the mode that a status shows, before alarms are taken into account."""
        queue, running = self._queue, self._queue.running
        if self._phase is Phase.HOLDING:
            return "holding"
        if running and running.mission.start_ms <= now_ms < running.mission.end_ms:
            return "running"
        if any(queue.end_ms(held) > now_ms for held in queue.plans):
            return "waiting"
        return "ended" if queue.plans else "no-plan"

    def next_boundary_ms(self, now_ms: int) -> int | None:
        """Return the next time at which a slot of any held plan begins or ends."""
        missions = (held.mission for held in self._queue.plans if held.mission.end_ms > now_ms)
        return min((m.time_ms(max(0, m.slot_at(now_ms) + 1)) for m in missions), default=None)

    def advance(self, now_ms: int) -> Decided | None:
        """Move to a time and do what is due. Return the decision, if this call made one."""
        if now_ms < self._now_ms:
            self._next_slot, self._started_ms = None, min(self._started_ms, now_ms)
        self._now_ms, before = now_ms, self._last
        self._phase = self._enter(self._queue.due(now_ms))
        return None if self._last is before else self._last

    def note_key_credited(self) -> None:
        """Take note that key has entered the running accounts, so they must be closed again."""
        if self._running:
            self._running.reopen()

    def note_slots_voided(self) -> None:
        """Reload the latest decided slot from the records, after an operator has voided some."""
        self._latest_start_ms, self._latest_end_ms = self._records.latest_decided()
        if self._phase is Phase.HOLDING and self._now_ms >= self._latest_start_ms:
            self._phase = Phase.SKIPPED if self._queue.due(self._now_ms) else Phase.IDLE
        if self._last and not self._records.was_decided(*self._last.span_ms):
            self._last = None

    def _enter(self, due: HeldPlan | None) -> Phase:
        """Do the work of the phase that the time lies in, and return that phase."""
        now_ms, last = self._now_ms, self._last
        if due is None and last and last.mission.unit == "contact":
            self._contacts_withdrawn = True
        if last and last.mission.slot_at(now_ms) == last.slot:
            self._next_slot = None if self.slot is None else self.slot + 1
            return Phase.DECIDED
        self._change_plan(due)
        if not (due and self._running):
            return Phase.HOLDING if now_ms < self._latest_start_ms else Phase.IDLE
        slot = due.mission.slot_at(now_ms)
        if self._rested == (due.mission, slot):
            return Phase.RESTING
        return self._pass_over(due, slot) or self._fly(self._running, slot)

    def _pass_over(self, due: HeldPlan, slot: int) -> Phase | None:
        """Count the slots that were missed. Return a phase if this slot cannot be flown either."""
        mission, now_ms = due.mission, self._now_ms
        start_ms, end_ms = mission.time_ms(slot), mission.time_ms(slot + 1)
        taken = start_ms < self._latest_end_ms and self._records.was_decided(start_ms, end_ms)
        late = now_ms - start_ms > min(_LATEST_START_MS, mission.slot_ms // 2)
        missed = not taken and (late or start_ms < self._started_ms)
        self._count_missed(due, slot + missed)
        self._next_slot = slot + 1
        behind_ms = min(now_ms, self._last.span_ms[0]) if self._last else now_ms
        if taken and behind_ms < self._latest_start_ms:
            return Phase.HOLDING
        return Phase.SKIPPED if taken or missed else None

    def _fly(self, running: PlanAccounts, slot: int) -> Phase:
        """Pair what is due by this slot, and then rest through it or decide it."""
        held, mission = running.held, running.held.mission
        has_rested = self._rested is not None and self._rested[0] is mission
        running.pair_due(slot, self._now_ms, first=self.slot is None and not has_rested)
        carried = held.state.carried(None if self._contacts_withdrawn else self._last, slot)
        if held.state.can_rest(slot, carried):
            self._review_devices(held.plan, slot)
            self._rested = mission, slot
            return Phase.RESTING
        self._last = Decided(mission, slot, self._decide(running, slot, carried))
        self._contacts_withdrawn, self._left_for_an_earlier = False, None
        latest_ms = self._latest_start_ms, self._latest_end_ms
        self._latest_start_ms, self._latest_end_ms = max(latest_ms, self._last.span_ms)
        return Phase.DECIDED

    def _decide(self, running: PlanAccounts, slot: int, carried: Choice) -> Choice:
        """Observe, take the step, record it, and revise the claims that follow from it."""
        held, state = running.held, running.held.state
        awaited = partial(self._records.awaited, held.mission, held.mission.time_ms(slot))
        seen = state.observe(slot, self._readings, running.accounts, awaited)
        self._review_devices(held.plan, slot)
        if rights := self._claims.rights(held.plan, slot):
            seen = seen._replace(rights=rights)
        state.network = self._network_for(held)
        state.resume(carried, slot)
        decision = step(state, seen)
        self._counters["slots"] += 1
        self._counters["fallbacks"] += bool(decision.fallback)
        self._counters["node_cap_hits"] += decision.capped
        trouble = state.missing() or decision.fallback
        self._readings.alarm(Alarm.MODEL, (trouble,) if trouble else ())
        record = SlotRecord(state.policy, seen, carried, decision.chosen, state.samples_skies)
        self._records.add_slot(held, record)
        if seen.rights and decision.wanted is not None:
            self._claims.revise(held.plan, slot, seen.rights, decision.wanted)
        return decision.chosen

    def _count_missed(self, held: HeldPlan, end_slot: int) -> None:
        """Count the slots before `end_slot` that needed a decision and got none."""
        first = self._next_slot
        if first is not None and end_slot > first:
            if missed := held.state.busy_between(first, end_slot):
                log.warning("missed slots %d to %d; nothing was decided", first, end_slot - 1)
                self._counters["missed_slots"] += missed
            self._next_slot = end_slot

    def _change_plan(self, due: HeldPlan | None) -> None:
        """Close the running plan if it is over, and start the one that is due."""
        if not self._queue.running:  # it was cancelled
            self._running = None
        running = self._running
        if running and running.held is not due and self._is_over(running.held, due):
            self._begin_closing(running, has_successor=bool(due))
        for closing in [one for one in self._closings if one.done and self._close(one)]:
            self._closings.remove(closing)
            if closing.trouble:
                self._counters["fallbacks"] += 1
                self._closing_failed(closing.trouble)
        if due and not (running and running.held is due):
            if running and self._now_ms < running.held.mission.start_ms:
                self._left_for_an_earlier = self._left_for_an_earlier or running.held
            flown_ms = self._last.mission.time_ms(self._last.slot + 2) if self._last else 0
            self._queue.start(due, min(flown_ms, self._now_ms))
            self._running, self._next_slot = self._open(due), None

    def _is_over(self, held: HeldPlan, due: HeldPlan | None) -> bool:
        """Return whether a plan that is not due should have its closing pairing.

        A plan that is replaced, or a patch that gives way again, passes its pools on instead. So
        does one that a wrong clock only visited, since the key on board is then a later plan's.
        """
        if due is None:
            return self._now_ms >= self._queue.end_ms(held)
        if due.mission.objective.keeps_pools_across_plans or due is self._left_for_an_earlier:
            return False
        resumed = held.place.patch and due.mission.start_ms < held.mission.end_ms
        return self._now_ms >= held.mission.end_ms and not resumed

    def _begin_closing(self, ended: PlanAccounts, *, has_successor: bool) -> None:
        """Begin a closing pairing, unless one is under way or the last one left nothing to do."""
        held, mission, now_ms = ended.held, ended.held.mission, self._now_ms
        self._count_missed(held, mission.slot_at(self._queue.end_ms(held)))
        # With no plan to follow, a satellite's closing pairing waits for its last reports.
        ready = mission.coverage.closing_slots <= mission.slot_at(now_ms)
        ready |= has_successor or now_ms < mission.end_ms
        if ended.needs_closing(ready) and all(one.held is not held for one in self._closings):
            self._closings.append(ended.begin_closing(ready, self._most_pairs_at_once))

    def _close(self, closing: Closing) -> bool:
        """Make a closing's pairings, and return False if they could not be kept.

        Another plan may be running by now, whose accounts must then be read again.
        """
        running = self._running
        if running and running.held is closing.held:
            return running.pair(closing.pairings(running.accounts), self._now_ms)
        ended = self._open(closing.held)
        kept = ended.pair(closing.pairings(ended.accounts), self._now_ms)
        if running:
            self._running = self._open(running.held)
        return kept

    def _open(self, held: HeldPlan) -> PlanAccounts:
        records = self._records
        return PlanAccounts(
            held, *records.accounts_for(held), records.add_pairings, records.open_stocks
        )
