"""Every contact that is worth considering, with its exact key."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.contacts.contact import Contacts
from satlock_core.contacts.mission import ContactMission
from satlock_core.contacts.scoring import chance_of_clear, collecting
from satlock_core.mission.outlook import Outlook


@dataclass(frozen=True, eq=False)
class Intervals:
    """The contacts that the planner may choose, with their key, in order of their pass."""

    contacts: Contacts
    bits: Floats
    of_pass: Ints

    def __len__(self) -> int:
        return len(self.bits)

    @cached_property
    def pass_heads(self) -> Ints:
        """The first interval of each pass that has any."""
        return np.flatnonzero(np.diff(self.of_pass, prepend=-1))

    def in_pass(self, index: int) -> Ints:
        return np.arange(*np.searchsorted(self.of_pass, [index, index + 1]))


def useful_intervals(mission: ContactMission, sky: Bools | Outlook) -> Intervals:
    """Return the intervals at stations in demand that yield more than any interval within them."""
    parts = [(*Contacts.of([]), np.zeros(0), np.zeros(0, dtype=np.int64))]
    for index in np.flatnonzero(np.isin(mission.passes.station, mission.ends)).tolist():
        contacts, bits = _of_pass(mission, sky, index)
        parts.append((*contacts, bits, np.full(len(bits), index)))
    *columns, bits, of_pass = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Intervals(Contacts(*columns), bits, of_pass)


def _of_pass(mission: ContactMission, sky: Bools | Outlook, index: int) -> tuple[Contacts, Floats]:
    passes, rules = mission.passes, mission.contact_rules
    station = passes.station[index]
    setup = mission.setup_slots[station]
    slots = np.arange(mission.earliest_start[index] + setup, passes.end[index])
    if not isinstance(sky, Outlook):
        slots = slots[collecting(mission, sky, np.full(len(slots), station), slots)]
    if not len(slots):
        return Contacts.of([]), np.zeros(0)
    first, last = np.triu_indices(len(slots))
    fits = slots[last] + 1 - slots[first] + setup <= (rules.longest_slots or np.inf)
    first, last = first[fits], last[fits]
    link = (np.full(len(first), device) for device in (passes.satellite[index], station))
    contacts = Contacts._make([*link, slots[first] - setup, slots[last] + 1])

    # Each block is summed from its own first slot, as the scorer does. A difference of running
    # sums would round another way, and could lose the bit that makes a bound hold.
    counts = passes.counts[passes.row_of_slot_0[index] + slots].T
    blocks = [np.cumsum(np.triu(np.tile(row, (len(row), 1))), 1)[first, last] for row in counts]
    bits = mission.block_bits(np.array(blocks))
    if isinstance(sky, Outlook):
        bits[bits > 0] *= chance_of_clear(mission, sky, contacts.at(bits > 0))
    bits = np.minimum(bits, mission.rules.pool_capacity_bits or np.inf)  # no pool takes more

    within = np.zeros((len(slots) + 1, len(slots) + 1))
    within[first, last + 1] = bits
    within = np.maximum.accumulate(np.maximum.accumulate(within[::-1])[::-1], axis=1)
    useful = bits > np.maximum(within[first + 1, last + 1], within[first, last])
    return contacts.at(useful), bits[useful]
