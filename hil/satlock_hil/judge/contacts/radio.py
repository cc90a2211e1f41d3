"""The checks that a satellite out of view calls for.

Its timeline must not change, its station time must not go to another, and its silence is no alarm.
"""

from collections.abc import Mapping, Set

import numpy as np

from satlock_core.contacts.contact import Contact
from satlock_core.contacts.mission import ContactMission
from satlock_hil.judge.alarms import Expected
from satlock_hil.judge.contacts.timelines import TimelineCheck
from satlock_hil.judge.verdict import Verdict

_PATIENCE_MS = 60_000


class RadioCheck:
    def __init__(self, verdict: Verdict, mission: ContactMission, timelines: TimelineCheck) -> None:
        self._verdict, self._mission, self._timelines = verdict, mission, timelines
        self._before: Set[Contact] | None = None
        self._given: set[Contact] = set()
        self._heard: dict[str, int] = {}
        self.listening_since = 0
        """The slot of the last restart, clock step or new plan."""

    def forget_contacts(self) -> None:
        """Forget what was ordered, which a wrong clock or a cancel withdraws even out of view."""
        self._before, self._given = None, set()

    def check(self, slot: int) -> None:
        mission, timelines = self._mission, self._timelines
        if not mission.coverage.has_gaps:
            return
        if not {("station", name) for name in mission.stations} <= timelines.current:
            self._before = None
            return
        in_force, in_view = timelines.in_force(slot), mission.coverage.in_view(slot)
        for contact in sorted(in_force ^ (in_force if self._before is None else self._before)):
            is_hidden = timelines.may_be_hidden(contact)
            if contact.end > slot and not (in_view[contact.satellite] or is_hidden):
                self._fail(slot, contact, "was changed while its satellite was out of view")
        self._given = {contact for contact in self._given if contact.end > slot}
        for contact in sorted(in_force - self._given):
            self._given.add(contact)
            coming = np.zeros((len(in_view), mission.slots), dtype=bool)
            for one in self._given:
                coming[one.satellite, one.start : one.end] |= one.station == contact.station
            at_once = coming[:, max(slot, contact.start) : contact.end].sum(axis=0)
            if (at_once > mission.terminals[contact.station]).any():
                self._fail(slot, contact, "has time that another satellite may still come to")
        self._before = in_force

    def silent_alarm(self, slot: int, unheard: Set[str], heard_ms: Mapping[str, int]) -> Expected:
        """Return which of the satellites that were not just heard `silent-terminal` should name."""
        mission, coverage, must, may = self._mission, self._mission.coverage, set(), set()
        if not coverage.has_gaps:
            return Expected(unheard)
        self._heard |= {name: mission.slot_at(at_ms) for name, at_ms in heard_ms.items()}
        patience = max(1, _PATIENCE_MS // mission.slot_ms)
        for name in unheard:
            satellite, heard = mission.satellite_index[name], self._heard.get(name, -1)
            if coverage.slots_in_view(satellite, heard, slot) >= patience:
                may.add(name)
            surely_since = max(heard, self.listening_since) + 3
            if coverage.slots_in_view(satellite, surely_since, slot) > patience:
                must.add(name)
        return Expected(must, may)

    def _fail(self, slot: int, contact: Contact, what: str) -> None:
        self._verdict.fail("rules", f"slot {slot}: {self._timelines.in_words(contact)} {what}")
