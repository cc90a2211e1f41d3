"""The slot loop: given the time, which plan runs, what is paired, and what is chosen.

The daemon and evaluation both fly it. They differ only in where its records go, and in how it
learns of the sky.
"""

import logging
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

from satlock_controller.decision.manifest import WIDTHS
from satlock_controller.decision.state import Network, Observation
from satlock_controller.decision.step import step
from satlock_controller.service.plan_accounts import PlanAccounts
from satlock_controller.service.plan_queue import HeldPlan, PlanQueue
from satlock_controller.storage.slot_record import SlotRecord
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.mission.scoring import idle
from satlock_core.plan.plan import Plan
from satlock_core.wire.messages import Mode

log = logging.getLogger("satlock")
_LATEST_START_MS = 5000
"""A slot is missed if it cannot be commanded within this time, or within half its length."""


class Records(Protocol):
    def accounts_for(self, held: HeldPlan) -> tuple[Accounts, Floats]:
        """Where key stands, and [satellites, demands] what this plan has paired so far."""

    def add_pairings(self, held: HeldPlan, pairings: list[Pairing]) -> bool:
        """False if they could not be kept, and so must not be made."""

    def add_slot(self, held: HeldPlan, record: SlotRecord) -> None: ...


class Senses(Protocol):
    def sky(self, plan: Plan, slot: int) -> Floats:
        """[stations] The chance of clear sky."""

    def links(self, plan: Plan, slot: int) -> Bools:
        """[satellites, stations] False where a link is known to be out."""

    def alarm(self, name: str, about: tuple[str, ...]) -> None: ...


class Decided(NamedTuple):
    mission: Mission
    slot: int
    chosen: Ints


class Timeline:
    def __init__(
        self,
        queue: PlanQueue,
        records: Records,
        senses: Senses,
        network_for: Callable[[HeldPlan], Network | None],
        started_ms: int = 0,
        last: Decided | None = None,
    ) -> None:
        """`last` is the decision from before a restart."""
        self._queue, self._records, self._senses = queue, records, senses
        self._network_for = network_for
        self.counters = Counter({"slots": 0, "missed_slots": 0, "fallbacks": 0, "node_cap_hits": 0})
        self.running = self._open(queue.running) if queue.running else None
        self.last = last
        self._next_slot = last.slot + 1 if last else 0
        # No slot that began before this is decided, so none is ever decided twice.
        self._free_ms = max(started_ms, last.mission.time_ms(last.slot + 1) if last else 0)

    @property
    def slot(self) -> int | None:
        """The last that the running plan decided."""
        ours = self.last and self.running and self.last.mission is self.running.held.mission
        return self.last.slot if self.last and ours else None

    def mode(self, now_ms: int) -> Mode:
        plans, running = self._queue.plans, self._queue.running
        if self.last and now_ms < self.last.mission.time_ms(self.last.slot):
            return "holding"
        if running and running.mission.start_ms <= now_ms < running.mission.end_ms:
            return "running"
        if any(held.mission.end_ms > now_ms for held in plans):
            return "waiting"
        return "ended" if plans else "no-plan"

    def next_boundary_ms(self, now_ms: int) -> int | None:
        missions = (held.mission for held in self._queue.plans if held.mission.end_ms > now_ms)
        return min((m.time_ms(max(0, m.slot_at(now_ms) + 1)) for m in missions), default=None)

    def advance(self, now_ms: int) -> Decided | None:
        """Do what is due. Returns the decision, if a slot began."""
        if now_ms < self._free_ms:
            return None
        if self.running and now_ms >= self.running.held.mission.end_ms:
            self._count_missed(self.running.held.mission.slots)
            self.running.close()
        if started := self._queue.activate(now_ms):
            self.running = self._open(started)
        if not self.running or (slot := self.running.held.mission.slot_at(now_ms)) < 0:
            return None
        mission = self.running.held.mission
        late = now_ms - mission.time_ms(slot) > min(_LATEST_START_MS, mission.slot_ms // 2)
        skipped = late or mission.time_ms(slot) < self._free_ms
        if started:
            self._next_slot = slot + skipped
        self._count_missed(min(slot + skipped, mission.slots))
        if skipped or slot >= mission.slots:
            return None
        self.running.pair_due(slot)
        self.last = Decided(mission, slot, self._decide(self.running, slot))
        self._next_slot, self._free_ms = slot + 1, mission.time_ms(slot + 1)
        return self.last

    def pointing(self, mission: Mission, slot: int) -> Ints:
        """[satellites] As `slot` begins. It goes by name, since another plan may have set it."""
        pointing, last = idle(mission), self.last
        if last and last.mission.time_ms(last.slot + 1) == mission.time_ms(slot):
            for target, satellites, _ in map(last.mission.describe, last.chosen.tolist()):
                for name in mission.satellite_index.keys() & satellites:
                    aim = mission.target_index.get(target, len(mission.targets))
                    pointing[mission.satellite_index[name]] = aim
        return pointing

    def _open(self, held: HeldPlan) -> PlanAccounts:
        add_pairings = partial(self._records.add_pairings, held)
        return PlanAccounts(held, *self._records.accounts_for(held), add_pairings)

    def _decide(self, running: PlanAccounts, slot: int) -> Ints:
        held, state, senses = running.held, running.held.state, self._senses
        pointing = self.pointing(held.mission, slot)
        seen = Observation(
            slot, senses.sky(held.plan, slot), senses.links(held.plan, slot), running.accounts
        )
        state.network = self._network_for(held)
        state.pointing, state.next_slot = pointing.copy(), slot
        decision = step(state, seen)
        self.counters["slots"] += 1
        self.counters["fallbacks"] += bool(decision.fallback)
        self.counters["node_cap_hits"] += decision.capped
        trouble = decision.fallback
        if state.policy in WIDTHS and state.network is None:
            trouble = "following the plan's schedule, because there is no model"
        senses.alarm("model", (trouble,) if trouble else ())
        self._records.add_slot(held, SlotRecord(state.policy, seen, pointing, decision.chosen))
        return decision.chosen

    def _count_missed(self, upto: int) -> None:
        if upto > self._next_slot:
            log.warning(
                "missed slots %d to %d; the satellites stayed idle", self._next_slot, upto - 1
            )
            self.counters["missed_slots"] += upto - self._next_slot
            self._next_slot = upto
