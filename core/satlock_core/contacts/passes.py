"""A contact mission's passes: when each link is allowed, and what it would count in each slot."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Bools, Floats, Ints, expand

LONGEST_GAP_MS = 600_000
"""A link that is hidden for longer than this has set, and its next allowed slot begins a pass."""


class LinkSlots(NamedTuple):
    """One row for each slot in which a link is allowed."""

    satellite: Ints
    station: Ints
    slot: Ints
    opens: Ints
    """The earliest slot in which a contact that collects this one may start."""
    counts: Floats
    look_deg: Floats

    def at(self, rows: Ints | Bools) -> "LinkSlots":
        return LinkSlots(*(column[rows] for column in self))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class PassTable:
    """A mission's passes, in order of their first slot, with a row for each of their slots."""

    satellite: Ints
    station: Ints
    opens: Ints
    """The slot before which no contact in a pass may start: the window's start, or an outage's end.
    """
    first: Ints
    end: Ints
    counts: Floats
    """[rows, counts] The link model's counts under a clear sky, or zeros while it is hidden."""
    look_deg: Floats
    """[rows, 2] Azimuth and elevation at the middle of the slot."""

    def __len__(self) -> int:
        return len(self.first)

    @staticmethod
    def of(rows: LinkSlots, slot_ms: int) -> "PassTable":
        rows = rows.at(np.lexsort((rows.slot, rows.station, rows.satellite)))
        begins = (np.diff(rows.slot, prepend=0) - 1) * slot_ms > LONGEST_GAP_MS
        for column in (rows.satellite, rows.station, rows.opens):
            begins |= np.diff(column, prepend=-1) != 0
        heads, tails = np.flatnonzero(begins), np.flatnonzero(np.roll(begins, -1))
        order = np.argsort(rows.slot[heads], kind="stable")
        head, end = rows.at(heads[order]), rows.slot[tails[order]] + 1
        lengths = end - head.slot
        which = np.argsort(order)[np.cumsum(begins) - 1]
        place = (np.cumsum(lengths) - end)[which] + rows.slot
        counts = np.zeros((lengths.sum(), rows.counts.shape[1]))
        look_deg = np.zeros((lengths.sum(), 2))
        counts[place], look_deg[place] = rows.counts, rows.look_deg
        return PassTable(head.satellite, head.station, head.opens, head.slot, end, counts, look_deg)

    @cached_property
    def row_of_slot_0(self) -> Ints:
        """[passes] The offset to which a slot of the pass is added to get its row."""
        return np.cumsum(self.end - self.first) - self.end

    @property
    def light(self) -> Floats:
        """[rows] A measure of what the link collects, which is zero only while it is hidden."""
        return self.counts[:, 0]

    def stations_in_mid_pass(self, slot: int) -> Ints:
        """Return the station of each pass that has this slot, other than as its first or last."""
        return self.station[(self.first < slot) & (slot < self.end - 1)]

    def link_slots(self, passes: Ints) -> LinkSlots:
        which, slot = expand(self.first[passes], (self.end - self.first)[passes])
        of, row = passes[which], self.row_of_slot_0[passes[which]] + slot
        columns = self.satellite[of], self.station[of], slot, self.opens[of]
        return LinkSlots(*columns, self.counts[row], self.look_deg[row]).at(self.light[row] > 0)


@dataclass(frozen=True)
class LostPass:
    """A pass that an outage took, kept so that a plan can say why it lacks it. No rule uses it."""

    satellite: str
    station: str
    start_ms: int
    end_ms: int
    max_elevation_deg: float
    clear_sky_bits: int
