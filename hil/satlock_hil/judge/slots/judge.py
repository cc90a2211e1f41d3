"""Judging a flight whose unit is the slot."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from satlock_core.arrays import Ints
from satlock_core.mission.mission import Mission
from satlock_core.mission.scoring import idle, pointing_after
from satlock_core.wire.messages import Command, Report, Status
from satlock_hil.devices.terminals import Terminals
from satlock_hil.faults.fault import Fault
from satlock_hil.judge.evidence import Exchange
from satlock_hil.judge.judge import Judge
from satlock_hil.judge.reference import Reference, Unknown
from satlock_hil.judge.situation import NEVER, Situation
from satlock_hil.judge.slots.choices import differences, forbidden, left_idle
from satlock_hil.judge.slots.commands import CommandCheck
from satlock_hil.judge.verdict import Verdict

_FLOWN_WHOLE = 720  # slots; passing over the idle ones would save next to nothing


class SlotJudge(Judge):
    def __init__(
        self,
        mission: Mission,
        faults: Sequence[Fault],
        opening: Status,
        terminals: Terminals,
        reference: Reference[int],
    ) -> None:
        super().__init__(mission, faults, opening, terminals, reference)
        self._sound = reference
        self._commands = CommandCheck(self.verdict, mission, with_ids=self.can.identifies_orders)
        self._steps_clock = any(fault.kind == "clock-step" for fault in faults)
        self._allowed: dict[int, set[int]] = {}

    def needed_slots(self) -> Iterable[int]:
        """Return the slots to fly: all, if an idle one would be missed or may be stepped to."""
        slots = self._mission.slots
        if slots <= _FLOWN_WHOLE or self._steps_clock or not self.can.passes_over_idle_slots:
            return range(slots)
        return {*super().needed_slots(), slots - 1}

    def pointing(self, slot: int) -> Ints:
        return pointing_after(self._mission, self._commands.chosen.get(slot - 1, ()))

    def chosen(self) -> Ints:
        return np.array(sorted(set().union(*self._commands.chosen.values())), dtype=np.int64)

    def work_in(self, slot: int) -> tuple[int, dict[str, Command]]:
        return self._mission.time_ms(slot), self._commands.given[slot]

    def conclude(self, status: Status) -> Verdict:
        self._commands.conclude()
        for slot in self._held:
            self._allowed[slot] = set()
        for slot, allowed in self._allowed.items():
            if not self._commands.chosen[slot] <= allowed:
                self.verdict.fail("choices", f"slot {slot}: a wrong command came after its start")
        return super().conclude(status)

    def _see(self, exchange: Exchange, begun_slot: int) -> None:
        for reply in exchange.replies:
            if isinstance(reply, Command):
                self._commands.see(reply, begun_slot)

    def _hear_of(self, report: Report, begun_slot: int, *, surely: bool) -> None:
        if begun_slot - self._mission.slot_at(report.time_ms) <= 1:
            self._bad_reports[report] = surely

    def _is_busy(self, slot: int) -> bool:
        return bool(self._mission.options.in_slot(slot))

    def _needs_a_decision(self, slot: int) -> bool:
        return True

    def _check_decision(self, situation: Situation, status: Status) -> None:
        slot = situation.slot
        if slot not in self._killed_in:
            self._commands.check_together(slot)
        for wrong in self._wrong_choices(situation, status) if self._is_busy(slot) else ():
            self._fail("choices", slot, wrong)

    def _wrong_choices(self, situation: Situation, status: Status) -> list[str]:
        mission, slot = self._mission, situation.slot
        chosen, killed = self._commands.chosen[slot], slot in self._killed_in
        wrong = list(forbidden(mission, situation, chosen))
        expected = self._sound.choose(situation, status)
        if self._has_older_readings and NEVER in situation.reading_age:
            expected = Unknown("a sensor was silent whose last reading is from an earlier flight")
        if isinstance(expected, Unknown):
            self.verdict.skip("choices", f"{expected.why}; only the policy's promises were judged")
            return wrong or ([] if killed else list(left_idle(mission, situation, chosen, status)))
        if slot == self._jumped_in and chosen != expected:
            # A decision at the stepped time came between, so it may take the satellites as idle.
            afresh = self._sound.choose(replace(situation, pointing=idle(mission)), status)
            expected = chosen if afresh == chosen else expected
        self._allowed[slot] = chosen | expected
        if killed and chosen <= expected:
            return wrong
        return wrong or list(differences(mission, chosen, expected))
