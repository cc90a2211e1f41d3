"""A mission whose unit is the contact.

Its option table has one row for each pass, in the pass's first slot, with the most key that one
contact could get from it under a clear sky.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from satlock_core.arrays import NONE, Bools, Floats, Ints, coverings
from satlock_core.contacts.contact import AnyContacts, Contacts
from satlock_core.contacts.link_model import LinkModel, StoredLinkModel
from satlock_core.contacts.passes import LinkSlots, LostPass, PassTable
from satlock_core.mission.coverage import Coverage, Radio, RadioCoverage
from satlock_core.mission.mission import REVIEW_MS, Mission
from satlock_core.mission.options import OptionTable
from satlock_core.mission.outages import Outage, in_outage
from satlock_core.names import Unit

LEAD_MS = 300_000
"""How long before a contact could start the controller begins to decide on it."""
_BEST_NIGHT_SIGMAS = 5


@dataclass(frozen=True)
class ContactRules:
    setup_slots: tuple[int, ...]
    """[stations] The time that a contact takes to slew and acquire."""
    reacquire_slots: int
    longest_slots: int | None
    """The limit on a contact's length, with its setup."""
    protocol: StoredLinkModel
    scatter_db: float = 0.0
    """The standard deviation of a pass's loss. Only the truth knows the draws."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ContactMission(Mission):
    contact_rules: ContactRules
    passes: PassTable
    lost_passes: tuple[LostPass, ...] = ()
    radio: Radio | None = None
    """The stored form of `coverage`, which is None if the satellites are always in view."""

    unit: ClassVar[Unit] = "contact"
    choice_shape: ClassVar[tuple[int, ...]] = (len(Contacts._fields),)

    @cached_property
    def coverage(self) -> Coverage:
        if self.radio is None:
            return super().coverage
        sizes = len(self.satellites), len(self.stations), self.slots
        return RadioCoverage(*sizes, self.slot_ms, self.radio)

    def without_radio(self) -> "ContactMission":
        """Return the same mission with its satellites always in view."""
        return replace(self, radio=None)

    @cached_property
    def link_model(self) -> LinkModel:
        return self.contact_rules.protocol.with_plain_types()

    def block_bits(self, counts: Floats) -> Floats:
        """Return the whole secret bits of one block [counts], or of several [counts, blocks]."""
        return np.asarray(np.floor(self.link_model.key_bits(counts)))

    @cached_property
    def setup_slots(self) -> Ints:
        """[stations] The time that a contact takes to slew and acquire."""
        return np.array(self.contact_rules.setup_slots, dtype=np.int64)

    @cached_property
    def earliest_start(self) -> Ints:
        """[passes] The first slot worth starting a contact in, as a sooner one gains nothing."""
        passes = self.passes
        return np.asarray(np.maximum(passes.opens, passes.first - self.setup_slots[passes.station]))

    @cached_property
    def busy_slots(self) -> Ints:
        """The slots in which the controller decides.

        It does so from a little before each pass to just after, through each command pass, and when
        stocks are due to be topped up.
        """
        lead = -(-LEAD_MS // self.slot_ms)
        first = np.maximum(0, self.earliest_start - lead)
        busy = coverings(first, np.minimum(self.slots, self.passes.end + 2), self.slots) > 0
        busy[self.coverage.chances_to_command(self._review_slots())] = True
        return np.flatnonzero(busy)

    def _review_slots(self) -> Ints:
        """Return the slots in which stocks are due to be topped up, if they ever are."""
        if not self.objective.pairs_on_need:
            return np.zeros(0, np.int64)
        reviews = (self.start_ms + np.arange(-1, self.slots) * self.slot_ms) // self.review_ms
        return np.flatnonzero(np.diff(reviews))

    @property
    def review_ms(self) -> int:
        return max(REVIEW_MS, self.slot_ms)

    @cached_property
    def digest(self) -> str:
        passes = self.passes
        digest = hashlib.sha256(repr((super().digest, self.contact_rules)).encode())
        digest.update(passes.opens.tobytes() + passes.end.tobytes())
        return digest.hexdigest()[:16]

    def pass_of(self, contacts: AnyContacts) -> Ints:
        """Return the pass [contacts] that each contact lies in, or NONE."""
        satellite, station, start, end = Contacts.of(contacts)
        passes, found = self.passes, np.full(len(start), NONE)
        # In the order of link and time, a contact's pass is the first that ends no sooner.
        order, ends = self._by_link_and_end
        place = np.searchsorted(ends, self._link_and_time(satellite, station, end))
        some = np.flatnonzero(place < len(passes))
        p = order[place[some]]
        inside = (passes.satellite[p] == satellite[some]) & (passes.station[p] == station[some])
        inside &= (self.earliest_start[p] <= start[some]) & (start[some] < end[some])
        found[some[inside]] = p[inside]
        return found

    @cached_property
    def _by_link_and_end(self) -> tuple[Ints, Ints]:
        """The passes in order of link and end, and the `_link_and_time` of their ends."""
        ends = self._link_and_time(self.passes.satellite, self.passes.station, self.passes.end)
        order = np.argsort(ends)
        return order, ends[order]

    def _link_and_time(self, satellite: Ints, station: Ints, slot: Ints) -> Ints:
        """Return one number that sorts by satellite, station and slot."""
        return (satellite * len(self.stations) + station) * (self.slots + 1) + slot

    def best_night_bits(self, index: int) -> float:
        """Return more key than scatter could give a pass on a very good night, or 0 without
        scatter.
        """
        rules, passes = self.contact_rules, self.passes
        if not rules.scatter_db:
            return 0.0
        row = passes.row_of_slot_0[index]
        counts = passes.counts[row + passes.first[index] : row + passes.end[index]]
        gain = 10 ** (_BEST_NIGHT_SIGMAS * rules.scatter_db / 10)
        return self.link_model.key_ceiling_bits(counts, gain)

    def with_link_slots(self, rows: LinkSlots, slots: int) -> "ContactMission":
        """Return a mission with the same rules and names, over other passes."""
        passes = PassTable.of(rows, self.slot_ms)
        none = np.full(len(passes), NONE)
        options = OptionTable(
            slot_start=np.searchsorted(passes.first, np.arange(slots + 1)),
            target=passes.station,
            satellites=np.stack([passes.satellite, none], axis=1),
            stations=np.stack([passes.station, none], axis=1),
            transmittance=np.ones((len(passes), 3)),
            bits=np.array([_best_key(self.contact_rules, passes, p) for p in range(len(passes))]),
        )
        return replace(self, options=options, passes=passes)

    def between(self, first: int, end: int) -> "ContactMission":
        if (first, end) == (0, self.slots):
            return self
        passes = self.passes
        rows = passes.link_slots(np.flatnonzero((passes.end > first) & (passes.first < end)))
        rows = rows.at((rows.slot >= first) & (rows.slot < end))
        rows = rows._replace(slot=rows.slot - first, opens=np.maximum(0, rows.opens - first))
        radio = self.coverage.stored_between(first, end)
        part = replace(self, start_ms=self.time_ms(first), radio=radio)
        return part.with_link_slots(rows, end - first)

    def without(self, outages: Sequence[Outage]) -> "ContactMission":
        """Return the mission without what the outages touch, even in a contact's setup."""
        if not outages:
            return self
        rows = self.passes.link_slots(np.arange(len(self.passes)))
        start_ms, lost = self.start_ms + rows.slot * self.slot_ms, np.zeros(len(rows.slot), bool)
        for outage in outages:
            over = -((self.start_ms - outage.end_ms) // self.slot_ms)
            for names, used in ((self.stations, rows.station), (self.satellites, rows.satellite)):
                begun = in_outage(
                    [outage], names, used[:, None], 0 * start_ms, start_ms + self.slot_ms
                )
                lost |= begun & (rows.slot < over)
                rows.opens[begun] = np.maximum(rows.opens[begun], over)
        return _with_lost_passes(self.with_link_slots(rows.at(~lost), self.slots), self)


def as_contacts(mission: Mission) -> ContactMission:
    """Return a mission as the contact mission that its unit has shown it to be."""
    assert isinstance(mission, ContactMission)
    return mission


def _with_lost_passes(after: ContactMission, before: ContactMission) -> ContactMission:
    """Return `after`, with a note of each pass that gave key `before` and now can give none."""
    left, passes = after.passes, before.passes
    parts = Contacts(left.satellite, left.station, left.first, left.end)
    kept = before.pass_of(parts.at(after.options.bits > 0))
    lost = []
    for p in np.setdiff1d(np.flatnonzero(before.options.bits), kept):
        first, end, row = int(passes.first[p]), int(passes.end[p]), passes.row_of_slot_0[p]
        lost.append(
            LostPass(
                before.satellites[passes.satellite[p]],
                before.stations[passes.station[p]],
                before.time_ms(first),
                before.time_ms(end),
                float(passes.look_deg[row + first : row + end, 1].max()),
                int(before.options.bits[p]),
            )
        )
    return replace(after, lost_passes=(*before.lost_passes, *lost))


def _best_key(rules: ContactRules, passes: PassTable, index: int) -> float:
    setup, row = rules.setup_slots[passes.station[index]], passes.row_of_slot_0[index]
    first = max(passes.first[index], passes.opens[index] + setup)
    return best_block_bits(rules, setup, passes.counts[row + first : row + passes.end[index]])


def best_block_bits(
    rules: ContactRules, setup: int, counts: Floats, taken: Bools | None = None
) -> float:
    """Return the most key that one unbroken run of the slots in `counts` [slots, counts] gives.

    Neither the run nor its setup may use a slot that is `taken`, which begins `setup` slots sooner
    than the counts.
    """
    sums = np.concatenate([np.zeros((1, counts.shape[1])), np.cumsum(counts, axis=0)])
    start, end = np.triu_indices(len(sums), 1)
    fits = end - start + setup <= (rules.longest_slots or np.inf)
    if taken is not None and len(counts):
        taken_before = np.append(0, np.cumsum(taken))
        fits &= taken_before[end + setup] == taken_before[start]
    keys = rules.protocol.key_bits((sums[end[fits]] - sums[start[fits]]).T)
    return float(np.floor(keys.max(initial=0)))
