"""The contacts in force: those in progress, and those to come that devices have been told of."""

from typing import NamedTuple

import numpy as np

from satlock_core.arrays import NONE, Bools, Floats, Ints
from satlock_core.contacts.block_key import COUNTS
from satlock_core.contacts.mission import NO_CONTACTS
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
    claims: Ints = NO_CONTACTS
    """Under a radio, a timetable of all the time that satellites were given and may come to."""

    @staticmethod
    def none() -> "InForce":
        no = np.zeros(0, np.int64)
        return InForce(no, no, no, no, no, np.zeros((0, COUNTS)), np.zeros(0))

    def at(self, rows: Ints | Bools) -> "InForce":
        return InForce._make([*(column[rows] for column in self[:-1]), self.claims])

    def timetable(self) -> Ints:
        """[contacts, 4] Satellite, station, start and end."""
        return np.array(self[:4]).T.copy()

    def key_by_pool(self, shape: tuple[int, ...]) -> Floats:
        bits = np.zeros(shape)
        np.add.at(bits, (self.satellite, self.station), self.key_bits)
        return bits

    def renamed(self, old: Mission, new: Mission) -> "InForce":
        """For another plan. A contact ends if that lacks its satellite or its station."""
        satellites, stations = (
            np.array([index.get(name, NONE) for name in names], dtype=np.int64)
            for index, names in (
                (new.satellite_index, old.satellites),
                (new.target_index, old.stations),
            )
        )
        satellite, station, claims = satellites[self.satellite], stations[self.station], self.claims
        claims = np.column_stack([satellites[claims[:, 0]], stations[claims[:, 1]], claims[:, 2:]])
        claims = claims[(claims[:, :2] != NONE).all(axis=1)]
        known = (satellite != NONE) & (station != NONE)
        return self._replace(satellite=satellite, station=station, claims=claims).at(known)

    def check(self, mission: Mission) -> None:
        """Kernels trust their arrays."""
        shapes = [(column.dtype, column.shape) for column in self[:-1]]
        wanted = [(like.dtype, (len(self.satellite), *like.shape[1:])) for like in self.none()[:-1]]
        ranges = (self.satellite, mission.satellites), (self.station, mission.stations)
        if shapes != wanted or any(((n < 0) | (n >= len(names))).any() for n, names in ranges):
            raise ValueError("the contacts are for another plan")
