"""When a satellite's timeline may be revised, when it is reviewed, and how far ahead it goes."""

import numpy as np

from satlock_controller.decision.contacts.pass_arrays import PassArrays, Tick
from satlock_controller.decision.in_force import InForce
from satlock_core.arrays import Bools, Ints
from satlock_core.contacts.mission import LEAD_MS, ContactMission

_REVIEW_MS = 30_000
_FAR_REVIEW_MS = 120_000  # under a radio, of contacts that are all still far off
_REPEAT_MS = 20_000  # the end of a command pass is kept for repeating the timeline


class Reach:
    """The reach of a controller that its satellites always hear."""

    def __init__(self, mission: ContactMission, arrays: PassArrays) -> None:
        self._arrays = arrays
        self._everyone = np.ones(len(mission.satellites), dtype=bool)
        self.lead_slots = -(-LEAD_MS // mission.slot_ms)
        """The look-ahead: devices are told of the contacts that start within it."""

    def revisable(self, slot: int) -> Bools:
        """Return which satellites [satellites] can be given a new timeline in a slot."""
        return self._everyone

    def last_starts(self, slot: int, silent: Bools) -> Ints:
        """Return within how many slots [satellites] a contact must start, to be on a timeline."""
        return np.full(len(silent), self.lead_slots)

    def to_review(self, tick: Tick, before: InForce, must_review: bool) -> Bools:
        """Return which satellites [satellites] have their contacts chosen afresh: all or none."""
        return np.full(len(tick.silent), self._needs_review(tick, before, must_review))

    def _needs_review(self, tick: Tick, before: InForce, must_review: bool) -> bool:
        arrays, now_ms = self._arrays, tick.now_ms
        if not len(tick.at_hand):
            return False
        if tick.slot % max(1, _REVIEW_MS // arrays.slot_ms) == 0 or not len(before.satellite):
            return True
        if must_review or tick.slot in arrays.earliest_start[tick.at_hand]:
            return True
        for one, locked_ms in zip(before.contacts.each(), before.locked_ms.tolist(), strict=True):
            turning = one.start_ms == now_ms or one.end_ms <= now_ms + arrays.slot_ms
            lock_lost = tick.clear[one.station] == 0 and max(one.start_ms, locked_ms) <= now_ms
            off_grid = (one.end_ms - now_ms) % arrays.slot_ms
            if turning or lock_lost or off_grid or not tick.available[one.satellite, one.station]:
                return True
        return False


class RadioReach(Reach):
    """The reach of a controller that each satellite hears only in its command passes."""

    def __init__(self, mission: ContactMission, arrays: PassArrays) -> None:
        super().__init__(mission, arrays)
        self._slots = mission.slots
        self._review_slots = max(1, _FAR_REVIEW_MS // mission.slot_ms)
        repeat, satellites = _REPEAT_MS // mission.slot_ms, range(len(mission.satellites))
        spans = [mission.coverage.command_passes(s) - [0, repeat] for s in satellites]
        self._spans = [own[own[:, 0] < own[:, 1]] for own in spans]
        self._satellite = np.repeat(np.arange(len(spans)), [len(own) for own in self._spans])
        self._first, self._end = np.concatenate(self._spans).T

    def revisable(self, slot: int) -> Bools:
        return self._satellites_of((self._first <= slot) & (slot < self._end))

    def last_starts(self, slot: int, silent: Bools) -> Ints:
        """Let the timeline of a satellite that can hear go a little past its next command pass."""
        ahead = super().last_starts(slot, silent)
        for satellite in np.flatnonzero(~silent):
            first, end = self._spans[satellite].T
            ahead[satellite] += end[first > slot].min(initial=self._slots) - slot
        return ahead

    def to_review(self, tick: Tick, before: InForce, must_review: bool) -> Bools:
        """Review each satellite that can hear, if it is due or its near contacts need it."""
        arrays, reviewed = self._arrays, np.zeros(len(tick.silent), bool)
        last_start = tick.slot + self.lead_slots
        for satellite in np.flatnonzero(~tick.silent):
            own = tick.at_hand[arrays.satellite[tick.at_hand] == satellite]
            near = tick._replace(at_hand=own[arrays.earliest_start[own] <= last_start])
            held = before.at(before.satellite == satellite)
            due = self._review_due(tick.slot)[satellite] or not len(held.satellite)
            reviewed[satellite] = len(own) and (due or self._needs_review(near, held, must_review))
        return reviewed

    def _review_due(self, slot: int) -> Bools:
        """Return who [satellites] is due: at a command pass's edges, and now and then between."""
        edge = self._satellites_of((self._first == slot) | (self._end == slot + 1))
        return edge | (slot % self._review_slots == 0)

    def _satellites_of(self, spans: Bools) -> Bools:
        return np.bincount(self._satellite[spans], minlength=len(self._spans)) > 0


def reach_for(mission: ContactMission, arrays: PassArrays) -> Reach:
    return (RadioReach if mission.coverage.has_gaps else Reach)(mission, arrays)
