"""When a satellite's timeline may be revised under a radio, and how far ahead it then goes."""

import numpy as np

from satlock_core.arrays import Bools, Ints
from satlock_core.contacts.mission import ContactMission
from satlock_core.mission.coverage import Radio

_REPEAT_MS = 20_000  # the end of a command pass is kept for repeating the timeline
_REVIEW_MS = 120_000  # of contacts that are all still far off


class Reach:
    def __init__(self, mission: ContactMission, radio: Radio, lead: int) -> None:
        self._slots, self._lead = mission.slots, lead
        self._review = max(1, _REVIEW_MS // mission.slot_ms)
        repeat = _REPEAT_MS // mission.slot_ms
        spans = [radio.command_passes(s) - [0, repeat] for s in range(len(mission.satellites))]
        self._spans = [own[own[:, 0] < own[:, 1]] for own in spans]
        self._satellite = np.repeat(np.arange(len(spans)), [len(own) for own in self._spans])
        self._first, self._end = np.concatenate(self._spans).T

    def revisable(self, slot: int) -> Bools:
        """[satellites]"""
        return self._where((self._first <= slot) & (slot < self._end))

    def review_due(self, slot: int) -> Bools:
        """[satellites] As a command pass opens and closes, and now and then between."""
        edge = self._where((self._first == slot) | (self._end == slot + 1))
        return edge | (slot % self._review == 0)

    def last_starts(self, slot: int, told: Bools) -> Ints:
        """[satellites] In slots from now. For those `told`, a little past the next command pass."""
        ahead = np.full(len(told), self._lead)
        for satellite in np.flatnonzero(told):
            first, end = self._spans[satellite].T
            ahead[satellite] += end[first > slot].min(initial=self._slots) - slot
        return ahead

    def _where(self, spans: Bools) -> Bools:
        return np.bincount(self._satellite[spans], minlength=len(self._spans)) > 0
