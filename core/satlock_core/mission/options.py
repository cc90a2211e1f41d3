"""The option table: everything that could be done in each slot. Orbits and optics end here."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from satlock_core.arrays import NONE, Bools, Floats, Ints, join


@dataclass(frozen=True, eq=False)
class OptionTable:
    """Options in slot order, one row each.

    A live path has a demand as its target, two stations and one or two satellites. A downlink
    for stored relay has its station as its target, and one satellite.
    """

    slot_start: Ints
    """[slots + 1] Slot t has the options from `slot_start[t]` up to `slot_start[t + 1]`."""
    target: Ints
    """[options] The demand or the station that each option serves."""
    satellites: Ints
    """[options, 2] Each option's satellites. The first sees its first station; a lone one is
    followed by NONE.
    """
    stations: Ints
    """[options, 2] Each option's stations. A downlink's second is NONE."""
    transmittance: Floats
    """[options, 3] The transmittance of both downlinks and the crosslink, or 1 for one that is
    absent.
    """
    bits: Floats
    """[options] Secret bits under a clear sky, with no handover."""

    @staticmethod
    def empty(slots: int) -> "OptionTable":
        none, pairs = np.zeros(0, np.int64), np.zeros((0, 2), np.int64)
        starts = np.zeros(slots + 1, np.int64)
        return OptionTable(starts, none, pairs, pairs, np.zeros((0, 3)), np.zeros(0))

    def __len__(self) -> int:
        return len(self.bits)

    @property
    def slots(self) -> int:
        return len(self.slot_start) - 1

    @cached_property
    def slot(self) -> Ints:
        """[options] Each option's slot."""
        return np.repeat(np.arange(self.slots), np.diff(self.slot_start))

    @cached_property
    def undominated(self) -> Bools:
        """[options] Whether each option lacks a rival that serves its target at least as well,
        using only satellites that it uses too.

        An idle satellite never pays a handover, so no best schedule needs an option with such a
        rival.
        """
        ordered = np.sort(self.satellites, axis=1) + 1
        width = int(ordered.max(initial=0)) + 1
        service = self.slot * (int(self.target.max(initial=0)) + 1) + self.target
        own_key = (service * width + ordered[:, 0]) * width + ordered[:, 1]
        relays = np.flatnonzero(self.satellites[:, 1] != NONE)
        keep = np.ones(len(self), dtype=bool)
        for side in (0, 1):
            i, direct = join(service[relays] * width * width + ordered[relays, side], own_key)
            keep[relays[i][self.bits[direct] >= self.bits[relays[i]]]] = False
        best_first = np.lexsort((-self.bits, own_key))
        keep[best_first[1:][np.diff(own_key[best_first]) == 0]] = False
        return keep

    def in_slot(self, slot: int) -> range:
        return range(self.slot_start[slot], self.slot_start[slot + 1])

    def by_slot(self, chosen: Ints) -> list[Ints]:
        """Split sorted option indexes into one array for each slot."""
        return np.split(chosen, np.searchsorted(chosen, self.slot_start[1:-1]))

    def satellites_of(self, option: int) -> list[int]:
        return [s for s in self.satellites[option].tolist() if s != NONE]

    def stations_of(self, option: int) -> list[int]:
        return [g for g in self.stations[option].tolist() if g != NONE]

    def between(self, first: int, end: int) -> "OptionTable":
        """Return the table of the slots from `first` up to `end`, numbered from 0."""
        starts = self.slot_start[first : end + 1]
        return self._rows(starts - starts[0], slice(starts[0], starts[-1]))

    def only(self, kept: Bools) -> "OptionTable":
        """Return a table of the same slots, with only some of their options."""
        return self._rows(np.append(0, np.cumsum(kept))[self.slot_start], kept)

    def _rows(self, slot_start: Ints, rows: slice | Bools) -> "OptionTable":
        return OptionTable(
            slot_start,
            self.target[rows],
            self.satellites[rows],
            self.stations[rows],
            self.transmittance[rows],
            self.bits[rows],
        )
