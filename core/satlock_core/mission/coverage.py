"""Who hears whom, and when. A mission has one answer, as `coverage`.

A satellite is in view while a command station sees it, by day or night, since only then can
messages pass between it and a controller on the ground.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from satlock_core.arrays import Bools, Ints, coverings
from satlock_core.times import DAY_MS

NEVER = 2**40
"""A slot later than any other."""
_REPORTING_SLOTS = 2  # for a satellite that has come into view to send what it has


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
        """[spans] Whether each span is a command pass."""
        return np.isin(self.station, self.command_stations)

    def command_passes(self, satellite: int) -> Ints:
        """Return the first and end slots [passes, 2], with passes that touch or overlap joined."""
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
        """Return the first and end slots of the next command pass to begin, or NEVER for both."""
        passes = self.command_passes(satellite)
        later = passes[passes[:, 0] > slot].tolist()
        return (later[0][0], later[0][1]) if later else (NEVER, NEVER)

    def between(self, first: int, end: int) -> "Radio":
        """Return the spans that a mission of just these slots needs, numbered from its start."""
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


@dataclass(frozen=True, eq=False)
class Coverage(ABC):
    satellites: int
    stations: int
    slots: int

    has_gaps: ClassVar[bool]
    """Whether a satellite can be out of view, so that its orders must be given ahead, its reports
    can be late, and its silence need not be a fault."""

    @abstractmethod
    def in_view(self, slot: int) -> Bools:
        """Return which satellites [satellites] are in view in a slot."""

    @abstractmethod
    def slots_in_view(self, satellite: int, first: int, end: int) -> int:
        """Return in how many of the slots from `first` up to `end` a satellite is in view."""

    @abstractmethod
    def back_in_view(self, slot: int) -> int:
        """Return the slot by which every satellite now in view can be told something again."""

    @abstractmethod
    def command_passes(self, satellite: int) -> Ints:
        """Return the first and end slots [passes, 2] of each time that a satellite is in view."""

    @abstractmethod
    def seen_by(self, satellite: int) -> Bools:
        """Return whether each station sees a satellite in each slot, as [slots + 1, stations]."""

    @property
    @abstractmethod
    def command_stations(self) -> tuple[int, ...]:
        """The stations through which a controller on the ground reaches the satellites."""

    @property
    @abstractmethod
    def closing_slots(self) -> Ints:
        """[satellites] The slot by which each one's last reports should have come in."""

    @abstractmethod
    def chances_to_command(self, review_slots: Ints) -> Ints:
        """Return the slots in which a controller must be awake to reach the satellites, if it
        would otherwise choose to do so in the `review_slots`.
        """

    @abstractmethod
    def stored_between(self, first: int, end: int) -> Radio | None:
        """Return what a plan of just these slots stores of the coverage."""


class AlwaysInView(Coverage):
    """Every station sees every satellite all the time, and can command it."""

    has_gaps = False

    def in_view(self, slot: int) -> Bools:
        return np.ones(self.satellites, dtype=bool)

    def slots_in_view(self, satellite: int, first: int, end: int) -> int:
        return max(0, end - first)

    def back_in_view(self, slot: int) -> int:
        return slot + 1

    def command_passes(self, satellite: int) -> Ints:
        return np.array([[0, NEVER]])

    def seen_by(self, satellite: int) -> Bools:
        return np.ones((self.slots + 1, self.stations), dtype=bool)

    @property
    def command_stations(self) -> tuple[int, ...]:
        return tuple(range(self.stations))

    @cached_property
    def closing_slots(self) -> Ints:
        return np.full(self.satellites, self.slots)

    def chances_to_command(self, review_slots: Ints) -> Ints:
        return review_slots

    def stored_between(self, first: int, end: int) -> None:
        return None


@dataclass(frozen=True, eq=False)
class RadioCoverage(Coverage):
    """A station sees a satellite only in the radio's spans."""

    slot_ms: int
    radio: Radio

    has_gaps = True

    def in_view(self, slot: int) -> Bools:
        radio, seen = self.radio, np.zeros(self.satellites, dtype=bool)
        seen[radio.satellite[(radio.first <= slot) & (slot < radio.end) & radio.commands]] = True
        return seen

    def slots_in_view(self, satellite: int, first: int, end: int) -> int:
        if end <= first:
            return 0
        return int(np.diff(self.command_passes(satellite).clip(first, end)).sum())

    def back_in_view(self, slot: int) -> int:
        in_view = np.flatnonzero(self.in_view(slot)).tolist()
        firsts = [self.radio.next_command_pass(satellite, slot)[0] for satellite in in_view]
        return min(max(firsts, default=0), self.slots + DAY_MS // self.slot_ms)

    def command_passes(self, satellite: int) -> Ints:
        return self.radio.command_passes(satellite)

    def seen_by(self, satellite: int) -> Bools:
        radio, seen = self.radio, np.zeros((self.slots + 1, self.stations), dtype=bool)
        for span in np.flatnonzero(radio.satellite == satellite):
            seen[radio.first[span] : radio.end[span], radio.station[span]] = True
        return seen

    @property
    def command_stations(self) -> tuple[int, ...]:
        return self.radio.command_stations

    @cached_property
    def closing_slots(self) -> Ints:
        slots = np.full(self.satellites, self.slots)
        for satellite in range(self.satellites):
            passes = self.command_passes(satellite).tolist()
            for first, end in [one for one in passes if one[1] > self.slots][:1]:
                slots[satellite] = min(max(first, self.slots) + _REPORTING_SLOTS, end - 1)
        return slots

    def chances_to_command(self, review_slots: Ints) -> Ints:
        radio = self.radio
        first, end = (
            edge[radio.commands].clip(max=self.slots) for edge in (radio.first, radio.end)
        )
        return np.flatnonzero(coverings(first, end, self.slots))

    def stored_between(self, first: int, end: int) -> Radio:
        return self.radio.between(first, end)
