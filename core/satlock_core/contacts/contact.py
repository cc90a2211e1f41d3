"""Contacts, one at a time or as named columns, in a mission's slots or in UTC milliseconds.

A contact starts with its setup, and its end is the first moment after it. Its satellite and station
are indexes into the mission's names. Plans and results store contacts as an array [contacts, 4] in
the order of these fields, which `Contacts.of` reads and `Contacts.rows` writes.

The sets are tuples of columns, so that numba kernels can take them. `len` and iteration therefore
go over the columns: use `size` and `each` for the contacts.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Bools, Ints
from satlock_core.mission.mission import Mission

Selection = Ints | Bools | slice


class Contact(NamedTuple):
    """One contact, in slots."""

    satellite: int
    station: int
    start: int
    end: int

    def in_utc(self, mission: Mission) -> "UtcContact":
        start_ms, end_ms = mission.time_ms(self.start), mission.time_ms(self.end)
        return UtcContact(self.satellite, self.station, start_ms, end_ms)


class UtcContact(NamedTuple):
    """One contact, in UTC, so that it can outlive a plan's grid of slots."""

    satellite: int
    station: int
    start_ms: int
    end_ms: int

    def in_slots(self, mission: Mission) -> Contact:
        """Return the contact with each of its times rounded down to a slot."""
        start, end = mission.slot_at(self.start_ms), mission.slot_at(self.end_ms)
        return Contact(self.satellite, self.station, start, end)


class Contacts(NamedTuple):
    """A set of contacts, in slots. Every field is [contacts]."""

    satellite: Ints
    station: Ints
    start: Ints
    end: Ints

    @staticmethod
    def of(given: "AnyContacts | Iterable[Contact]") -> "Contacts":
        """Return the columns of some contacts. Those of a stored array are views into it."""
        return given if isinstance(given, Contacts) else Contacts(*_columns(given))

    @property
    def size(self) -> int:
        return len(self.start)

    def rows(self) -> Ints:
        """Return the stored form, as a new array [contacts, 4]."""
        return np.array(self).T.copy()

    def each(self) -> list[Contact]:
        return list(map(Contact, *(column.tolist() for column in self)))

    def one(self, index: int | np.integer) -> Contact:
        return Contact(*(column.item(index) for column in self))

    def at(self, which: Selection) -> "Contacts":
        return Contacts(*(column[which] for column in self))

    def in_order(self) -> "Contacts":
        """Return the contacts in a schedule's order: by start, and then by satellite."""
        return self.at(np.lexsort((self.satellite, self.start)))

    def in_utc(self, mission: Mission) -> "UtcContacts":
        start_ms = mission.start_ms + self.start * mission.slot_ms
        end_ms = mission.start_ms + self.end * mission.slot_ms
        return UtcContacts(self.satellite, self.station, start_ms, end_ms)


class UtcContacts(NamedTuple):
    """A set of contacts, in UTC. Every field is [contacts]."""

    satellite: Ints
    station: Ints
    start_ms: Ints
    end_ms: Ints

    @staticmethod
    def of(given: Ints | Iterable[UtcContact]) -> "UtcContacts":
        """Return the columns of some contacts. Those of an array are views into it."""
        return UtcContacts(*_columns(given))

    @property
    def size(self) -> int:
        return len(self.start_ms)

    def rows(self) -> Ints:
        """Return the contacts as a new array [contacts, 4]."""
        return np.array(self).T.copy()

    def each(self) -> list[UtcContact]:
        return list(map(UtcContact, *(column.tolist() for column in self)))

    def at(self, which: Selection) -> "UtcContacts":
        return UtcContacts(*(column[which] for column in self))

    def in_slots(self, mission: Mission) -> Contacts:
        """Return the contacts with each of their times rounded down to a slot."""
        start = (self.start_ms - mission.start_ms) // mission.slot_ms
        end = (self.end_ms - mission.start_ms) // mission.slot_ms
        return Contacts(self.satellite, self.station, start, end)


AnyContacts = Contacts | Ints
"""A set of contacts in slots, as columns or in the stored form."""


def _columns(given: Ints | Iterable[tuple[int, int, int, int]]) -> Ints:
    rows = given if isinstance(given, np.ndarray) else np.array(list(given), np.int64)
    return rows.reshape(-1, len(Contact._fields)).T
