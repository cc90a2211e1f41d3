"""The contacts in force: those in progress, and those to come that devices have been told of."""

from typing import NamedTuple

import numpy as np

from satlock_core.arrays import NONE, Bools, Floats, Ints
from satlock_core.contacts.block_key import COUNTS
from satlock_core.mission.mission import Mission


class InForce(NamedTuple):
    """Times are in UTC, not slots, so that a contact outlives its plan's grid."""

    satellite: Ints
    station: Ints
    start_ms: Ints
    end_ms: Ints
    locked_ms: Ints
    """It collects nothing before this, for its setup or for cloud that was seen."""
    counts: Floats
    """[contacts, COUNTS] What its block should hold by the end of the last slot decided."""
    key_bits: Floats
    """The key of that block."""

    @staticmethod
    def none() -> "InForce":
        no = np.zeros(0, np.int64)
        return InForce(no, no, no, no, no, np.zeros((0, COUNTS)), np.zeros(0))

    def at(self, rows: Ints | Bools) -> "InForce":
        return InForce(*(column[rows] for column in self))  # type: ignore[arg-type]

    def timetable(self) -> Ints:
        """[contacts, 4] Satellite, station, start and end."""
        return np.array(self[:4]).T.copy()

    def key_by_pool(self, shape: tuple[int, ...]) -> Floats:
        bits = np.zeros(shape)
        np.add.at(bits, (self.satellite, self.station), self.key_bits)
        return bits

    def renamed(self, old: Mission, new: Mission) -> "InForce":
        """For another plan. A contact ends if that lacks its satellite or its station."""
        satellite, station = (
            np.array([index.get(names[n], NONE) for n in numbers], dtype=np.int64)
            for index, names, numbers in (
                (new.satellite_index, old.satellites, self.satellite),
                (new.target_index, old.stations, self.station),
            )
        )
        known = (satellite != NONE) & (station != NONE)
        return self._replace(satellite=satellite, station=station).at(known)

    def check(self, mission: Mission) -> None:
        """Kernels trust their arrays."""
        shapes = [(column.dtype, column.shape) for column in self]
        wanted = [(like.dtype, (len(self.satellite), *like.shape[1:])) for like in self.none()]
        ranges = (self.satellite, mission.satellites), (self.station, mission.stations)
        if shapes != wanted or any(((n < 0) | (n >= len(names))).any() for n, names in ranges):
            raise ValueError("the contacts are for another plan")
