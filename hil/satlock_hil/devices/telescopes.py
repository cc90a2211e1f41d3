"""The stations' telescopes, each of which follows the last timeline that it heard."""

from collections.abc import Iterable

from satlock_core.arrays import Ints
from satlock_core.contacts.contact import Contact


class Telescopes:
    """A telescope that hears of a contact late begins its setup then."""

    def __init__(self, setup_slots: Ints) -> None:
        self._setup_slots: list[int] = setup_slots.tolist()
        self._slewing_from: dict[tuple[int, int, int], int] = {}
        """Each contact's slew began in this slot. The key is its satellite, station and start."""

    def follow(self, slot: int, told: Iterable[Contact]) -> None:
        """Turn to those of the contacts that are due in this slot, and leave any others."""
        due = ((c.satellite, c.station, c.start) for c in told if c.start <= slot < c.end)
        self._slewing_from = {key: self._slewing_from.get(key, slot) for key in due}

    def is_locked(self, slot: int, satellite: int, station: int, slewing_from: int) -> bool:
        """Return whether both ends are through their setup, given when the satellite began its."""
        began = [
            at for (s, g, _), at in self._slewing_from.items() if (s, g) == (satellite, station)
        ]
        return bool(began) and slot >= max(min(began), slewing_from) + self._setup_slots[station]
