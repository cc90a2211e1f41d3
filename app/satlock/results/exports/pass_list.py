"""A row for each booking, and those rows as CSV."""

import warnings
from typing import Any

from satlock.results.exports.bookings import Booking
from satlock.results.exports.pointing import Pointing
from satlock.results.tables import csv_text
from satlock_core.errors import SatlockWarning
from satlock_core.plan.plan import Plan
from satlock_core.times import iso

_ANGLES = "start_azimuth_deg", "end_azimuth_deg", "max_elevation_deg"
_COLUMNS = "station", "satellite", "start", "end", "setup_s", *_ANGLES
_MOST_LOOKS = 100_000  # at one booking, which under a geostationary satellite may last for months
OPENING = ",".join(_COLUMNS)


def pass_rows(plan: Plan, bookings: list[Booking]) -> list[dict[str, Any]]:
    """Return a row for each booking. Where the plan has no orbit, warn and leave its angles out."""
    pointing, rows = Pointing(plan.mission), []
    if why := pointing.why_no_orbit(bookings):
        warnings.warn(f"angles are left out: {why}", SatlockWarning, stacklevel=2)
    for one in bookings:
        times = iso(one.start_ms), iso(one.end_ms), one.setup_ms / 1000
        row = dict(zip(_COLUMNS, (one.station, one.satellite, *times), strict=False))
        row |= dict.fromkeys(_ANGLES)
        if one.satellite in pointing.elements:
            step_ms = max(1000, (one.end_ms - one.start_ms) // _MOST_LOOKS)
            _, azimuth_deg, elevation_deg, _ = pointing.look(one, step_ms)
            angles = azimuth_deg[0], azimuth_deg[-1], elevation_deg.max()
            row |= {name: round(float(deg), 1) for name, deg in zip(_ANGLES, angles, strict=True)}
        rows.append(row)
    return rows


def pass_list(plan: Plan, bookings: list[Booking]) -> str:
    return csv_text(_COLUMNS, pass_rows(plan, bookings))
