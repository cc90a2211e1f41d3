"""Contacts as named columns, in slots and in UTC."""

import numpy as np

from satlock_core.contacts.contact import Contact, Contacts, UtcContact, UtcContacts
from support import START_MS, mission_of

MISSION = mission_of([], 9)
ROWS = np.array([[2, 0, 4, 6], [1, 2, 4, 5], [2, 1, 0, 3]])


def test_the_stored_form_reads_and_writes_unchanged():
    contacts = Contacts.of(ROWS)
    assert (contacts.size, contacts.station.tolist()) == (3, [0, 2, 1])
    assert contacts.one(1) == Contact(satellite=1, station=2, start=4, end=5)
    assert np.array_equal(Contacts.of(contacts.each()).rows(), ROWS)
    assert np.array_equal(contacts.in_order().rows(), ROWS[::-1])


def test_no_contacts_keep_the_stored_shape_and_type():
    rows = Contacts.of([]).in_order().rows()
    assert (rows.shape, rows.dtype) == ((0, 4), np.int64)


def test_one_contact_and_a_set_convert_alike():
    contacts = Contacts.of(ROWS)
    in_utc = contacts.in_utc(MISSION).each()
    assert in_utc[0] == UtcContact(2, 0, START_MS + 480_000, START_MS + 720_000)
    assert in_utc == [one.in_utc(MISSION) for one in contacts.each()]
    late = [one._replace(start_ms=one.start_ms + 1, end_ms=one.end_ms + 119_999) for one in in_utc]
    assert UtcContacts.of(late).in_slots(MISSION).each() == contacts.each()
    assert [one.in_slots(MISSION) for one in late] == contacts.each()
