"""When each station has each satellite in radio view, by day or night."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from satlock_core.arrays import Bools, Ints

NEVER = 2**40
"""A slot later than any other."""


@dataclass(frozen=True, eq=False)
class Radio:
    """Spans of slots throughout which a station sees a satellite, in order of their first slot.

    Those of command stations go on past the mission's end, up to each satellite's first that
    begins after it.
    """

    command_stations: tuple[int, ...]
    satellite: Ints
    station: Ints
    first: Ints
    end: Ints

    @cached_property
    def commands(self) -> Bools:
        """[spans] Whether each is a command pass."""
        return np.isin(self.station, self.command_stations)

    def commanded(self, slot: int, satellites: int) -> Bools:
        """[satellites] Whether a command station sees each."""
        seen, during = np.zeros(satellites, bool), (self.first <= slot) & (slot < self.end)
        seen[self.satellite[during & self.commands]] = True
        return seen

    def command_passes(self, satellite: int) -> Ints:
        """[passes, 2] The first and end slots, with those that touch or overlap joined."""
        return self._command_passes.get(satellite, np.zeros((0, 2), np.int64))

    @cached_property
    def _command_passes(self) -> dict[int, Ints]:
        return {one: self._joined(one) for one in np.unique(self.satellite).tolist()}

    def _joined(self, satellite: int) -> Ints:
        own = self.commands & (self.satellite == satellite)
        first, end = self.first[own], np.maximum.accumulate(self.end[own])
        begins = first > np.concatenate([[-1], end])[:-1]
        return np.stack([first[begins], end[np.roll(begins, -1)]], axis=1)

    def next_command_pass(self, satellite: int, slot: int) -> tuple[int, int]:
        """The first and end slots of the first that begins after `slot`, or NEVER for both."""
        passes = self.command_passes(satellite)
        later = passes[passes[:, 0] > slot].tolist()
        return (later[0][0], later[0][1]) if later else (NEVER, NEVER)

    def between(self, first: int, end: int) -> "Radio":
        kept = self.first < end
        for satellite in np.unique(self.satellite).tolist():
            until = self.next_command_pass(satellite, end)[1]
            kept |= self.commands & (self.satellite == satellite) & (self.first < until)
        kept &= self.end > first
        return replace(
            self,
            satellite=self.satellite[kept],
            station=self.station[kept],
            first=np.maximum(0, self.first[kept] - first),
            end=self.end[kept] - first,
        )
