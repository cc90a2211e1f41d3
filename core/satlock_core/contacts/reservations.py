"""Station time that is set aside for satellites that decide by themselves."""

from dataclasses import dataclass

import numpy as np

from satlock_core.arrays import Ints
from satlock_core.contacts.contact import Contacts
from satlock_core.contacts.grant_keeper import Reservation
from satlock_core.contacts.spans import covered
from satlock_core.mission.mission import Mission


@dataclass(frozen=True, eq=False)
class Sharing:
    """What one satellite's plan says of the others. Rows are a station, a start and an end slot."""

    reserved: Ints
    """The time that the satellite may use without asking."""
    taken: Ints
    """The time for which others have reserved all of a station's terminals."""


class Reservations:
    """The ground's list of reserved time.

    Time is reserved once, by the first plan that covers it, so satellites that hold different plans
    still agree.
    """

    def __init__(self) -> None:
        self.made: list[Reservation] = []
        self._until_ms = 0

    def extend(self, mission: Mission, schedule: Ints) -> list[Reservation]:
        """Reserve a plan's contacts. Stations must have the result before any satellite does."""
        new = [
            Reservation(
                mission.satellites[contact.satellite],
                mission.stations[contact.station],
                max(contact.start_ms, self._until_ms),
                contact.end_ms,
            )
            for contact in Contacts.of(schedule).in_utc(mission).each()
            if contact.end_ms > self._until_ms
        ]
        self.made += new
        self._until_ms = max(self._until_ms, mission.end_ms)
        return new

    def sharing(self, mission: Mission, satellite: str) -> Sharing:
        reserved, taken = [], []
        for g, station in enumerate(mission.stations):
            here = [one for one in self.made if one.station == station]
            others = covered(
                (one.span for one in here if one.satellite != satellite), mission.terminals[g]
            )
            reserved += [(g, *one.span) for one in here if one.satellite == satellite]
            taken += [(g, *span) for span in others]
        return Sharing(_whole_slots(mission, reserved), _whole_slots(mission, taken))


def _whole_slots(mission: Mission, spans: list[tuple[int, int, int]]) -> Ints:
    rows = np.array(spans, np.int64).reshape(-1, 3)
    rows[:, 1] += mission.slot_ms - 1
    rows[:, 1:] = ((rows[:, 1:] - mission.start_ms) // mission.slot_ms).clip(0, mission.slots)
    return np.asarray(rows[rows[:, 1] < rows[:, 2]])
