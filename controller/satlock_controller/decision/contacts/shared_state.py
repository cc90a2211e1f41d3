"""The step of one satellite among several, which orders only station time that it holds."""

import numpy as np

from satlock_controller.decision.contacts.candidates import Candidates
from satlock_controller.decision.contacts.pass_arrays import Tick
from satlock_controller.decision.contacts.state import ContactState
from satlock_controller.decision.state import Decision, Observation, Rights
from satlock_core.arrays import Ints
from satlock_core.contacts.contact import UtcContacts
from satlock_core.contacts.spans import without

_ASKING_SLOTS = 2  # a contact that starts sooner than this cannot wait for a grant


class SharedState(ContactState):
    """The state of a satellite that shares the stations with other controllers.

    Each review finds two paths: the best through time that no other satellite is known to hold, and
    the best through time that this one holds. It claims both, and flies the first unless that needs
    a grant now.
    """

    _wanted: Ints | None
    """The station time that this step's review would like, or None if there was no review."""

    def step(self, seen: Observation) -> Decision:
        if seen.rights is None:
            raise ValueError("the observation is for another plan")
        self._rights, self._wanted = Rights(*seen.rights), None
        self.must_review = self._holds_unused_time(self.mission.time_ms(seen.slot))
        decision = super().step(seen)
        if self._wanted is None:
            return decision
        ordered = _station_time(self.in_force.contacts)
        return decision._replace(wanted=np.concatenate([self._wanted, ordered]))

    def choose(self, found: Candidates, terminals: Ints, tick: Tick) -> Ints:
        held = self._slots_within(self._rights.held, terminals, tick)
        taken = self._slots_within(self._rights.taken, terminals, tick)
        best = super().choose(found, np.maximum(held, 1 - taken), tick)
        lacking = [
            i for i in best if not held[found.station[i], found.start[i] : found.end[i]].all()
        ]
        sure = super().choose(found, held, tick) if lacking else best
        both = np.union1d(best, sure)
        spans_ms = (tick.now_ms + at[both] * self.arrays.slot_ms for at in (found.start, found.end))
        self._wanted = np.stack([found.station[both], *spans_ms], axis=1)
        if (found.start[lacking] < _ASKING_SLOTS).any():
            return sure
        return np.setdiff1d(best, np.array(lacking, np.int64))

    def permitted(self, tick: Tick, before: UtcContacts, proposed: UtcContacts) -> UtcContacts:
        """Return each proposed contact as far as its time is held without a break."""
        if self._wanted is None and not (before.size and before.each() == proposed.each()):
            self._wanted = _station_time(proposed)
        end_ms, held = proposed.end_ms.copy(), self._rights.held.tolist()
        for row, contact in enumerate(proposed.each()):
            from_ms = max(tick.now_ms, contact.start_ms)
            ends = (end for g, start, end in held if g == contact.station and start <= from_ms)
            if (until_ms := max([from_ms, *ends])) < contact.end_ms:
                end_ms[row] = until_ms - (until_ms - tick.now_ms) % self.arrays.slot_ms
        lasts = end_ms > np.maximum(tick.now_ms, proposed.start_ms)
        return proposed._replace(end_ms=end_ms).at(lasts)

    def _holds_unused_time(self, now_ms: int) -> bool:
        """Return whether held time with no contact is about to begin, as after a new grant."""
        soon_ms = now_ms + _ASKING_SLOTS * self.arrays.slot_ms
        ordered = self.in_force.contacts.each()
        return any(
            without(
                [(max(start, now_ms), min(end, soon_ms))],
                [(one.start_ms, one.end_ms) for one in ordered if one.station == station],
            )
            for station, start, end in self._rights.held.tolist()
            if start < soon_ms
        )

    def _slots_within(self, spans: Ints, like: Ints, tick: Tick) -> Ints:
        """Return a table [stations, horizon] with 1 in each slot that lies wholly in a span."""
        marked, slot_ms = np.zeros_like(like), self.arrays.slot_ms
        for station, start_ms, end_ms in spans.tolist():
            first, end = -((tick.now_ms - start_ms) // slot_ms), (end_ms - tick.now_ms) // slot_ms
            marked[station, max(0, first) : max(0, end)] = 1
        return marked


def _station_time(contacts: UtcContacts) -> Ints:
    """Return the time that contacts take, as rows in the form of `Rights`."""
    return np.array((contacts.station, contacts.start_ms, contacts.end_ms)).T
