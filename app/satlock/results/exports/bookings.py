"""The times at which a plan has each station's telescope on each satellite, in either unit."""

from collections.abc import Iterator
from typing import NamedTuple

from satlock_core.contacts.contact import Contacts
from satlock_core.contacts.mission import as_contacts
from satlock_core.plan.plan import Plan


class Booking(NamedTuple):
    """A contact, or a run of slots in which a station stays on one satellite."""

    start_ms: int
    end_ms: int
    station: str
    satellite: str
    setup_ms: int


def bookings(plan: Plan) -> list[Booking]:
    """Return all of a plan's bookings, in order of start."""
    return sorted({"slot": _of_slots, "contact": _of_contacts}[plan.mission.unit](plan))


def _of_contacts(plan: Plan) -> Iterator[Booking]:
    mission = as_contacts(plan.mission)
    for contact in Contacts.of(plan.schedule).in_utc(mission).each():
        yield Booking(
            contact.start_ms,
            contact.end_ms,
            mission.stations[contact.station],
            mission.satellites[contact.satellite],
            mission.contact_rules.setup_slots[contact.station] * mission.slot_ms,
        )


def _of_slots(plan: Plan) -> Iterator[Booking]:
    """Yield a booking for each unbroken run of slots that joins a station to a satellite."""
    mission = plan.mission
    latest: dict[tuple[str, str], Booking] = {}
    for option in plan.schedule.tolist():
        _, satellites, stations = mission.describe(option)
        start_ms = mission.time_ms(int(mission.options.slot[option]))
        for link in zip(stations, (satellites[0], satellites[-1]), strict=False):
            booking = Booking(start_ms, start_ms + mission.slot_ms, *link, 0)
            if (before := latest.get(link)) and before.end_ms == start_ms:
                booking = booking._replace(start_ms=before.start_ms)
            elif before:
                yield before
            latest[link] = booking
    yield from latest.values()
