"""Bookings as an iCalendar file (RFC 5545)."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

from satlock.results.exports.bookings import Booking
from satlock.results.exports.pass_list import pass_rows
from satlock_core.plan.plan import Plan
from satlock_core.times import to_datetime

OPENING = "BEGIN:VCALENDAR\r\nVERSION:2.0\r\nPRODID:-//SATLOCK//Pass list//EN"
_LINE_BYTES = 75
# A calendar must hold some component, even when there is no event.
_UTC_ZONE = (
    "BEGIN:VTIMEZONE", "TZID:UTC", "BEGIN:STANDARD", "DTSTART:19700101T000000",
    "TZOFFSETFROM:+0000", "TZOFFSETTO:+0000", "END:STANDARD", "END:VTIMEZONE",
)  # fmt: skip


def calendar(plan: Plan, bookings: list[Booking]) -> str:
    rows = zip(bookings, pass_rows(plan, bookings), strict=True)
    events = [line for booking, row in rows for line in _event(plan, booking, row)]
    lines = OPENING, *map(_folded, events or _UTC_ZONE), "END:VCALENDAR"
    return "\r\n".join(lines) + "\r\n"


def _event(plan: Plan, booking: Booking, row: dict[str, Any]) -> Iterator[str]:
    """Yield the lines of one booking's event.

    Its UID leaves out the plan and the end, so that a later plan updates the same event.
    """
    identity = "\n".join((plan.mission.name, booking.station, booking.satellite, row["start"]))
    about = [f"Planned for {plan.mission.name}. The controller may change it with the sky."]
    if booking.setup_ms:
        about.append(f"The first {row['setup_s']:g} s are setup.")
    if row["max_elevation_deg"] is not None:
        about.append(
            "Azimuth {start_azimuth_deg:.0f}° to {end_azimuth_deg:.0f}°, "
            "elevation up to {max_elevation_deg:.0f}°.".format(**row)
        )
    yield "BEGIN:VEVENT"
    yield f"UID:{hashlib.sha256(identity.encode()).hexdigest()[:32]}@satlock"
    yield f"DTSTAMP:{_time(plan.issued_ms)}"
    yield f"DTSTART:{_time(booking.start_ms)}"
    yield f"DTEND:{_time(booking.end_ms + 999)}"
    yield "SUMMARY:" + _escaped(f"{booking.satellite} over {booking.station}")
    yield "LOCATION:" + _escaped(booking.station)
    yield "DESCRIPTION:" + _escaped("\n".join(about))
    yield "END:VEVENT"


def _time(time_ms: int) -> str:
    return f"{to_datetime(time_ms):%Y%m%dT%H%M%SZ}"


def _escaped(text: str) -> str:
    escaped = re.sub(r"[\\;,]", r"\\\g<0>", text).replace("\n", "\\n")
    return re.sub(r"[\x00-\x1f\x7f]", " ", escaped)


def _folded(line: str) -> str:
    """Return a line folded to the limit, which counts bytes. No character is cut in two."""
    parts = [""]
    for character in line:
        if len((parts[-1] + character).encode()) > _LINE_BYTES:
            parts.append(" ")
        parts[-1] += character
    return "\r\n".join(parts)
