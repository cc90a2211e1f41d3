"""The contacts in force: those in progress, and those to come that devices have been told of."""

from typing import NamedTuple

import numpy as np

from satlock_core.arrays import NONE, Bools, Floats, Ints
from satlock_core.contacts.contact import UtcContact, UtcContacts
from satlock_core.contacts.mission import ContactMission
from satlock_core.mission.mission import Mission

_INT, _FLOAT = np.dtype(np.int64), np.dtype(np.float64)


class InForce(NamedTuple):
    """The contacts in force and their blocks. The order of the fields is the ledger's format.

    Times are in UTC, not slots, so that a contact outlives its plan's grid.
    """

    satellite: Ints
    station: Ints
    start_ms: Ints
    end_ms: Ints
    locked_ms: Ints
    """A contact collects nothing before this time, for its setup or for cloud that was seen."""
    counts: Floats
    """[contacts, counts] What each block should hold by the end of the last slot decided."""
    key_bits: Floats
    """The key that each block should give."""
    promised: Ints = UtcContacts.of([]).rows()
    """Under a radio, all the time that satellites were given and may yet use, as stored rows."""

    @staticmethod
    def none(counts_per_slot: int) -> "InForce":
        """Return no contacts, with blocks as wide as a link model's counts."""
        no = np.zeros(0, np.int64)
        return InForce(no, no, no, no, no, np.zeros((0, counts_per_slot)), np.zeros(0))

    @property
    def contacts(self) -> UtcContacts:
        return UtcContacts(self.satellite, self.station, self.start_ms, self.end_ms)

    def at(self, rows: Ints | Bools) -> "InForce":
        """Return only some of the contacts, with all of the promises."""
        return InForce._make([*(column[rows] for column in self[:-1]), self.promised])

    def each_promise(self) -> list[UtcContact]:
        return list(map(UtcContact._make, self.promised.tolist()))

    def key_by_pool(self, shape: tuple[int, ...]) -> Floats:
        """Return the key [satellites, stations] that the blocks should add to the pools."""
        bits = np.zeros(shape)
        np.add.at(bits, (self.satellite, self.station), self.key_bits)
        return bits

    def renamed(self, old: Mission, new: Mission) -> "InForce":
        """Renumber the contacts for a new plan, less any whose satellite or station it lacks."""
        satellites, stations = (
            np.array([index.get(name, NONE) for name in names], dtype=np.int64)
            for index, names in (
                (new.satellite_index, old.satellites),
                (new.target_index, old.stations),
            )
        )
        time = UtcContacts.of(self.promised)
        time = time._replace(satellite=satellites[time.satellite], station=stations[time.station])
        promised = time.at((time.satellite != NONE) & (time.station != NONE)).rows()
        satellite, station = satellites[self.satellite], stations[self.station]
        known = (satellite != NONE) & (station != NONE)
        return self._replace(satellite=satellite, station=station, promised=promised).at(known)

    def check(self, mission: ContactMission) -> None:
        """Raise ValueError unless the arrays fit the mission, since kernels trust them."""
        rows, width = len(self.satellite), mission.link_model.counts_per_slot
        shapes = [(column.dtype, column.shape) for column in self[:-1]]
        wanted = [*[(_INT, (rows,))] * 5, (_FLOAT, (rows, width)), (_FLOAT, (rows,))]
        ranges = (self.satellite, len(mission.satellites)), (self.station, len(mission.stations))
        if shapes != wanted or any(not 0 <= n < end for ns, end in ranges for n in ns.tolist()):
            raise ValueError("the contacts are for another plan")
