"""Azimuth and elevation through each booking, as CSV under a note on how far to trust it."""

from satlock.results.exports.bookings import Booking
from satlock.results.exports.pointing import Pointing
from satlock.results.tables import csv_text
from satlock_core.errors import InputError
from satlock_core.plan.plan import Plan
from satlock_core.times import DAY_MS, iso

OPENING = "# SATLOCK tracks."
_COLUMNS = "station", "satellite", "time", "azimuth_deg", "elevation_deg", "range_km"
_MOST_ROWS = 1_000_000
_NOTE = """\
 Times are UTC. Azimuth runs from north through east.
# Good for finding a satellite in a wide field, not for holding a beam on it.
# The elements are up to {age_days:.1f} days from their epoch. SGP4 is typically 1 km off at the
# epoch and 1 to 3 km more each day, and at a range of 500 km each km is 0.11 degrees.
# UT1 is taken as UTC, which costs up to 0.05 degrees at that range.
# Angles are geometric: no refraction (0.09 degrees at 10 degrees), light time or point-ahead.
# A track includes its setup, when the satellite may be below the mask or the horizon.
# It is not checked against the Sun or a mount's limits.
"""


def tracks(plan: Plan, bookings: list[Booking], step_ms: int) -> str:
    pointing = Pointing(plan.mission)
    if why := pointing.why_no_orbit(bookings):
        raise InputError(f"tracks need orbits, and {why}")
    if (count := sum((one.end_ms - one.start_ms) // step_ms for one in bookings)) > _MOST_ROWS:
        raise InputError(
            f"{count:,} rows exceed the limit of {_MOST_ROWS:,}; "
            "choose a --station or a longer --step"
        )
    rows, age_ms = [], 0.0
    for one in bookings:
        epoch_ms = pointing.elements[one.satellite].epoch_ms
        age_ms = max(age_ms, one.end_ms - epoch_ms, epoch_ms - one.start_ms)
        columns = (column.tolist() for column in pointing.look(one, step_ms))
        for time_ms, azimuth_deg, elevation_deg, range_km in zip(*columns, strict=True):
            look = round(azimuth_deg, 4) % 360, round(elevation_deg, 4), round(range_km, 3)
            values = one.station, one.satellite, iso(time_ms), *look
            rows.append(dict(zip(_COLUMNS, values, strict=True)))
    return OPENING + _NOTE.format(age_days=age_ms / DAY_MS) + csv_text(_COLUMNS, rows)
