"""The step of one satellite among several, which orders only station time that it holds."""

import numpy as np

from satlock_controller.decision.contacts.candidates import Candidates
from satlock_controller.decision.contacts.guard import END, START, STATION
from satlock_controller.decision.contacts.pass_arrays import Tick
from satlock_controller.decision.contacts.state import ContactState
from satlock_controller.decision.state import Decision, Observation, Rights
from satlock_core.arrays import Ints
from satlock_core.contacts.spans import without

_ASKING_SLOTS = 2  # a contact that starts sooner than this cannot wait for a grant


class SharedState(ContactState):
    """Each review finds two paths: the best through time that no other satellite is known to
    hold, and the best through time that this one holds. It claims both, and flies the first
    unless that needs a grant now.
    """

    _wished: Ints | None

    def step(self, seen: Observation) -> Decision:
        if seen.rights is None:
            raise ValueError("the observation is for another plan")
        self._rights, self._wished = Rights(*seen.rights), None
        self.must_review = self._holds_unused_time(self.mission.time_ms(seen.slot))
        decision = super().step(seen)
        if self._wished is None:
            return decision
        ordered = self.in_force.timetable()[:, STATION:]
        return decision._replace(wanted=np.concatenate([self._wished, ordered]))

    def choose(self, found: Candidates, terminals: Ints, tick: Tick) -> Ints:
        held = self._slots(self._rights.held, terminals, tick)
        taken = self._slots(self._rights.taken, terminals, tick)
        best = super().choose(found, np.maximum(held, 1 - taken), tick)
        lacking = [
            i for i in best if not held[found.station[i], found.start[i] : found.end[i]].all()
        ]
        sure = super().choose(found, held, tick) if lacking else best
        both = np.union1d(best, sure)
        spans_ms = (tick.now_ms + at[both] * self.arrays.slot_ms for at in (found.start, found.end))
        self._wished = np.stack([found.station[both], *spans_ms], axis=1)
        if (found.start[lacking] < _ASKING_SLOTS).any():
            return sure
        return np.setdiff1d(best, np.array(lacking, np.int64))

    def permitted(self, tick: Tick, before: Ints, proposed: Ints) -> Ints:
        """Each contact, as far as its time is held without a break."""
        if self._wished is None and not (len(before) and np.array_equal(before, proposed)):
            self._wished = proposed[:, STATION:]
        kept, held, slot_ms = proposed.copy(), self._rights.held.tolist(), self.arrays.slot_ms
        for contact in kept:
            from_ms = max(tick.now_ms, contact[START])
            ends = (end for g, start, end in held if g == contact[STATION] and start <= from_ms)
            if (until_ms := max([from_ms, *ends])) < contact[END]:
                contact[END] = until_ms - (until_ms - tick.now_ms) % slot_ms
        return np.asarray(kept[kept[:, END] > np.maximum(tick.now_ms, kept[:, START])])

    def _holds_unused_time(self, now_ms: int) -> bool:
        """About to begin, as when a grant has just come."""
        soon_ms, ordered = now_ms + _ASKING_SLOTS * self.arrays.slot_ms, self.in_force.timetable()
        return any(
            without(
                [(max(start, now_ms), min(end, soon_ms))],
                ordered[ordered[:, STATION] == station, START:].tolist(),
            )
            for station, start, end in self._rights.held.tolist()
            if start < soon_ms
        )

    def _slots(self, spans: Ints, like: Ints, tick: Tick) -> Ints:
        """[stations, horizon] 1 in each slot that lies wholly in a span."""
        marked, slot_ms = np.zeros_like(like), self.arrays.slot_ms
        for station, start_ms, end_ms in spans.tolist():
            first, end = -((tick.now_ms - start_ms) // slot_ms), (end_ms - tick.now_ms) // slot_ms
            marked[station, max(0, first) : max(0, end)] = 1
        return marked
