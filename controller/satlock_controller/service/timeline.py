"""The timeline: given the time, which plan runs, which slot is due, and what to command."""

import contextlib
import logging
from collections import Counter
from collections.abc import Iterator

from satlock_controller.decision.manifest import WIDTHS
from satlock_controller.decision.state import Observation
from satlock_controller.decision.step import step
from satlock_controller.service.health import Health
from satlock_controller.service.plan_accounts import PlanAccounts
from satlock_controller.service.plan_queue import Shelf
from satlock_controller.storage.ledger import Ledger, NotDurable, SlotRow
from satlock_controller.storage.slot_record import SlotRecord, decode_record, encode_record
from satlock_core.arrays import Ints
from satlock_core.mission.mission import Mission
from satlock_core.mission.scoring import idle
from satlock_core.wire.messages import Command, Mode

log = logging.getLogger("satlock")
_LATEST_START_MS = 5000
"""A slot is missed if it cannot be commanded within this time, or within half its length."""


class Timeline:
    def __init__(self, shelf: Shelf, ledger: Ledger, health: Health, started_ms: int) -> None:
        self._shelf, self._ledger, self._health = shelf, ledger, health
        self.counters = Counter({"slots": 0, "missed_slots": 0, "fallbacks": 0, "node_cap_hits": 0})
        self.books = PlanAccounts(shelf.running, ledger) if shelf.running else None
        self.commands: dict[str, Command] = {}
        """By satellite, for the last slot that was decided."""
        self.unconfirmed = set(ledger.paired_satellites())
        """Satellites that may not have heard of their latest pairings."""
        self.slot: int | None = None
        self._next_slot = 0
        # No slot that began before this is decided, so none is ever decided twice.
        self._free_ms = started_ms
        self._decided_ms = 0
        if shelf.running and (last := ledger.last_slot()):
            entry = decode_record(last.record)
            self._note(shelf.running.mission, entry.observation.slot, entry.chosen)

    def mode(self, now_ms: int) -> Mode:
        running = self._shelf.running
        if now_ms < self._decided_ms:
            return "holding"
        if running and running.mission.start_ms <= now_ms < running.mission.end_ms:
            return "degraded" if self._health.alarms else "running"
        if any(held.mission.end_ms > now_ms for held in self._shelf.plans):
            return "waiting"
        return "ended" if self._shelf.plans else "no-plan"

    def next_boundary_ms(self, now_ms: int) -> int | None:
        missions = (held.mission for held in self._shelf.plans if held.mission.end_ms > now_ms)
        return min((m.time_ms(max(0, m.slot_at(now_ms) + 1)) for m in missions), default=None)

    def advance(self, now_ms: int) -> tuple[list[Command], set[str]]:
        """Do what is due. Returns the new commands, and the satellites with new pairings."""
        paired: set[str] = set()
        if now_ms < self._free_ms:
            return [], paired
        if self.books and now_ms >= self.books.held.mission.end_ms:
            self._count_missed(self.books.held.mission.slots)
            with self._durably():
                paired = self.books.close()
        if started := self._shelf.activate(now_ms):
            assert self._shelf.running is not None
            self.books, self.slot = PlanAccounts(self._shelf.running, self._ledger), None
        commands = []
        if self.books and (slot := self.books.held.mission.slot_at(now_ms)) >= 0:
            mission = self.books.held.mission
            late = now_ms - mission.time_ms(slot) > min(_LATEST_START_MS, mission.slot_ms // 2)
            skipped = late or mission.time_ms(slot) < self._free_ms
            if started:
                self._next_slot = slot + skipped
            self._count_missed(min(slot + skipped, mission.slots))
            if slot < mission.slots and not skipped:
                with self._durably():
                    paired |= self.books.pair_due(slot)
                self._decide(self.books, slot)
                commands = list(self.commands.values())
        self.unconfirmed |= paired
        return commands, paired

    def _decide(self, books: PlanAccounts, slot: int) -> None:
        held, state, health = books.held, books.held.state, self._health
        model = self._shelf.model_for(held)
        pointing = self._pointing(books, slot)
        seen = Observation(
            slot, health.sky(held.plan, slot), health.links(held.plan, slot), books.accounts
        )
        state.network = model.model if model else None
        state.pointing, state.next_slot = pointing.copy(), slot
        decision = step(state, seen)
        self.counters.update(
            slots=1, fallbacks=bool(decision.fallback), node_cap_hits=decision.capped
        )
        trouble = decision.fallback
        if state.policy in WIDTHS and not model:
            trouble = "following the plan's schedule, because there is no model"
        health.alarm("model", (trouble,) if trouble else ())
        record = encode_record(SlotRecord(state.policy, seen, pointing, decision.chosen))
        row = SlotRow(held.mission.time_ms(slot), held.id, model.id if model else None, record)
        with self._durably():
            self._ledger.add_slot(row, [other.id for other in self._shelf.plans])
            health.alarm("ledger", ())
        self._note(held.mission, slot, decision.chosen)

    def _pointing(self, books: PlanAccounts, slot: int) -> Ints:
        """From the last commands, by name, since they may belong to another plan."""
        mission = books.held.mission
        pointing = idle(mission)
        for name, command in self.commands.items():
            if (
                command.time_ms + command.duration_ms == mission.time_ms(slot)
                and name in books.satellites
            ):
                pointing[books.satellites[name]] = books.targets.get(
                    command.target, len(books.targets)
                )
        return pointing

    def _note(self, mission: Mission, slot: int, chosen: Ints) -> None:
        self.slot, self._next_slot = slot, slot + 1
        self._decided_ms = mission.time_ms(slot)
        self._free_ms = max(self._free_ms, mission.time_ms(slot + 1))
        self.commands = {
            satellite: Command(
                satellite=satellite,
                time_ms=self._decided_ms,
                duration_ms=mission.slot_ms,
                relay=mission.rules.relay,
                target=target,
                satellites=satellites,
                stations=stations,
            )
            for target, satellites, stations in map(mission.describe, chosen.tolist())
            for satellite in satellites
        }

    def _count_missed(self, upto: int) -> None:
        if upto > self._next_slot:
            log.warning(
                "missed slots %d to %d; the satellites stayed idle", self._next_slot, upto - 1
            )
            self.counters["missed_slots"] += upto - self._next_slot
            self._next_slot = upto

    @contextlib.contextmanager
    def _durably(self) -> Iterator[None]:
        """Routing goes on when the disk fails; only what must be remembered waits."""
        try:
            yield
        except NotDurable as error:
            self._health.alarm("ledger", (f"cannot write: {error}",))
