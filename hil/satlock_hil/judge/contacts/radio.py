"""Under a radio: a timeline changes only in view, and only silence in view raises an alarm."""

from collections.abc import Mapping, Set

import numpy as np

from satlock_core.contacts.mission import ContactMission
from satlock_hil.judge.alarms import Expected
from satlock_hil.judge.contacts.timelines import TimelineCheck
from satlock_hil.judge.verdict import Verdict

_PATIENCE_MS = 60_000


class RadioCheck:
    def __init__(self, verdict: Verdict, mission: ContactMission, timelines: TimelineCheck) -> None:
        self._verdict, self._mission, self._timelines = verdict, mission, timelines
        self._before: Set[tuple[int, ...]] | None = None
        self._given: set[tuple[int, ...]] = set()
        self._heard: dict[str, int] = {}
        self.listening_since = 0
        """The slot of the last restart, clock step or new plan."""

    def forget_contacts(self) -> None:
        """A controller with a wrong clock may have taken them to be over."""
        self._before, self._given = None, set()

    def check(self, slot: int) -> None:
        mission, timelines = self._mission, self._timelines
        if not {("station", name) for name in mission.stations} <= timelines.current:
            self._before = None
            return
        in_force, in_view = timelines.in_force(slot), mission.in_view(slot)
        for contact in sorted(in_force ^ (in_force if self._before is None else self._before)):
            if contact[3] > slot and not in_view[contact[0]]:
                self._fail(slot, contact, "was changed while its satellite was out of view")
        self._given = {contact for contact in self._given if contact[3] > slot}
        for contact in sorted(in_force - self._given):
            self._given.add(contact)
            _, station, start, end = contact
            coming = np.zeros((len(in_view), mission.slots), dtype=bool)
            for s, g, first, last in self._given:
                coming[s, first:last] |= g == station
            if (coming[:, max(slot, start) : end].sum(axis=0) > mission.terminals[station]).any():
                self._fail(slot, contact, "has time that another satellite may still come to")
        self._before = in_force

    def silent_alarm(self, slot: int, unheard: Set[str], heard_ms: Mapping[str, int]) -> Expected:
        mission, must, may = self._mission, set(), set()
        self._heard |= {name: mission.slot_at(at_ms) for name, at_ms in heard_ms.items()}
        patience = max(1, _PATIENCE_MS // mission.slot_ms)
        for name in unheard:
            satellite, heard = mission.satellite_index[name], self._heard.get(name, -1)
            if mission.slots_in_view(satellite, heard, slot) >= patience:
                may.add(name)
            if (
                mission.slots_in_view(satellite, max(heard, self.listening_since) + 3, slot)
                > patience
            ):
                must.add(name)
        return Expected(must, may)

    def _fail(self, slot: int, contact: tuple[int, ...], what: str) -> None:
        self._verdict.fail("rules", f"slot {slot}: {self._timelines.in_words(contact)} {what}")
