"""A controller of contacts on the bench, whose terminals and stations hold real key."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence, Set

from satlock_core.wire import messages as m
from satlock_core.wire.bits import length_of
from satlock_core.wire.capabilities import Capabilities
from satlock_hil.devices.contact_terminals import ContactTerminals
from satlock_hil.devices.ledger_key import earlier_terminals, ledger_blocks, take_over_key
from satlock_hil.devices.truth import ContactTruth
from satlock_hil.endpoint import Endpoint
from satlock_hil.faults.fault import Fault, find
from satlock_hil.ground_network import OnBoard
from satlock_hil.judge.contacts.judge import ContactJudge
from satlock_hil.judge.contacts.onboard import OnboardJudge
from satlock_hil.judge.reference import ContactReference
from satlock_hil.judge.verdict import OF_REAL_KEY

_REPEAT_MS = 5000  # a controller repeats what is unanswered no more often than this
_IDLE_ROUNDS = 4


class ContactEndpoint(Endpoint):
    terminals: ContactTerminals
    judge: ContactJudge

    def come_to_rest(self) -> None:
        """Carry the last pairings and deliveries through, and put right any books that differ.

        This goes on while anything moves. The clock advances only when a repeat is needed.
        """
        self.terminals.have_landed, slot, keys = True, self._mission.slots, self.terminals.keys
        seen, idle_rounds = set(), 0
        while idle_rounds < _IDLE_ROUNDS:
            self._talk([*self._speak(slot, []), *self._inventories(keys)], slot, [])
            status = self.status()
            differing = self.judge.key.inventories.mismatched(status) if keys else set()
            under_way = status.on_their_way or status.confirmed_bits < status.delivered_bits
            if not (differing or under_way or self.terminals.unacknowledged):
                break
            for satellite in sorted(differing):
                self._operator.reconcile(satellite, slot)
            progress = status.confirmed_bits, status.on_their_way_bits, status.pools
            if progress in seen:
                idle_rounds += 1
                self._begun += math.ceil(_REPEAT_MS / self._mission.slot_ms)
            seen.add(progress)
            self._reach_and_close(self._begun)
        if keys:
            self._compare_at_the_end(status)

    def _compare_at_the_end(self, status: m.Status) -> None:
        blocks, check = ledger_blocks(self._wiring.control), self.judge.key.inventories
        for satellite in (name for name in self.terminals.keys if name not in self.terminals.real):
            check.compare("at the end", satellite, status, blocks)
        check.conclude()

    def _taking_deliveries(self, faults: Sequence[Fault]) -> Set[str]:
        """Return the satellites that take deliveries. One that flew before stays as it was."""
        if not Capabilities.of(self.opening).numbers_deliveries:
            return frozenset()
        earlier = earlier_terminals(self._wiring.control, self.opening)
        return {
            name
            for name in self._mission.satellites
            if earlier.get(name, not find(faults, "released-terminal", satellites=[name]))
        }

    def _devices_and_judge(self, numbered: Set[str]) -> tuple[ContactTerminals, ContactJudge]:
        truth, opening, reference = self.placement.truth, self.opening, self._reference
        assert isinstance(truth, ContactTruth) and isinstance(reference, ContactReference)
        self._sites = self._bench.sites
        self._backup: Fault | None = None
        self._differing: set[str] = set()
        """The satellites that `pool-mismatch` named when the operator last looked."""
        self._to_compare: set[str] = set()
        terminals = ContactTerminals(truth, opening, self._sites, sorted(numbered))
        if numbered and opening.pools:
            take_over_key(self._wiring.control, terminals)
        kind = OnboardJudge if isinstance(self.placement, OnBoard) else ContactJudge
        judge = kind(
            truth.mission, self._faults, opening, terminals, reference, self._bench.stations
        )
        for check in () if Capabilities.of(opening).numbers_deliveries else OF_REAL_KEY:
            judge.verdict.skip(check, "the controller is of a release without deliveries")
        return terminals, judge

    def _speak(self, slot: int, faults: Sequence[Fault]) -> list[m.Message]:
        news = self._sites.speak(self.placement.name, slot, faults) if self.terminals.keys else []
        return [*super()._speak(slot, faults), *news]

    def _answers(self, heard: list[m.Message], slot: int, faults: list[Fault]) -> list[m.Message]:
        return [*super()._answers(heard, slot, faults), *self._sites.hear(heard, slot, faults)]

    def _arrived(self) -> Counter[str]:
        arrived = super()._arrived()
        for order in self.terminals.made.values():
            arrived[order.demand] -= length_of(order.sides[0].slices)
        return arrived + self._bench.stations.arrived.bits

    def _before_listening(self, slot: int, faults: list[Fault]) -> None:
        self._sites.note_kills(faults)
        for fault in (fault for fault in faults if fault.slot == slot):
            if fault.kind == "lost-key-store":
                self._lose_key(fault)
            elif fault.kind == "restored-backup" and self._wiring.backups:
                self._wiring.backups.back_up()
                self.judge.backed_up(slot)
                self._backup = fault
        if self._backup and slot >= min(self._backup.end_slot, self._mission.slots - 1):
            self._restore(slot)

    def _after_listening(self, slot: int, faults: list[Fault]) -> None:
        """Answer `pool-mismatch` as the manual says, and compare the books at the next chance."""
        if not self.terminals.keys:
            return
        if self._hears_the_ground(slot):
            differing = self.judge.key.inventories.named - self.terminals.real
            for satellite in sorted(differing & self._differing):
                if self._operator.reconcile(satellite, slot):
                    self._to_compare.add(satellite)
                    self._talk([], slot, faults)
            self._differing = differing
        if self._to_compare and not (faults or self._path.has_delayed_messages):
            self._compare_books(slot)

    def _compare_books(self, slot: int) -> None:
        """Have the terminals that were reconciled state their inventories, and check the ledger."""
        terminals, check = self.terminals, self.judge.key.inventories
        unreported = {satellite for satellite, _ in terminals.unacknowledged}
        heard = {name for name in self._to_compare if terminals.is_in_touch(name, slot, [])}
        if ready := sorted(heard - unreported):
            self._talk(self._inventories(ready), slot, [])
            status, blocks = self.status(), ledger_blocks(self._wiring.control)
            for satellite in ready:
                if check.can_compare(satellite, status):
                    check.compare(f"slot {slot}, after reconciling", satellite, status, blocks)
                    self._to_compare.remove(satellite)

    def _inventories(self, satellites: Iterable[str]) -> list[m.Message]:
        """Return inventories that nobody asked for, which make the controller ask."""
        return [part for name in satellites for part in self.terminals.keys[name].inventory(0)]

    def _lose_key(self, fault: Fault) -> None:
        for satellite in [fault.satellite] if fault.satellite else self.terminals.keys:
            self.terminals.lose_key(satellite, counters_too=fault.counters_too)
            self.judge.key.key_lost(satellite)

    def _restore(self, slot: int) -> None:
        assert self._wiring.backups
        self._backup, self._was_restored = None, True
        self._wiring.backups.restore()
        self._set_clock_before(slot)
        self.judge.restored(slot, self.status())
