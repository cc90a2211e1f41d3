"""The directions in which a station must look, from the orbits that a plan carries."""

from dataclasses import replace

import numpy as np

from satlock.results.exports.bookings import Booking
from satlock_core.arrays import Floats, Ints
from satlock_core.mission.mission import Mission
from satlock_world.orbits.geometry import Sites, Tracks
from satlock_world.orbits.tle import parse_tle
from satlock_world.scenario.schema import Station


class Pointing:
    def __init__(self, mission: Mission) -> None:
        geometry = mission.geometry
        sites = zip(mission.stations, geometry.sites, strict=True) if geometry else ()
        self._sites = {name: Sites.of([Station(name=name, **vars(site))]) for name, site in sites}
        self.elements = {
            name: replace(elements, name=name)
            for name, tle in mission.tles.items()
            for elements in parse_tle(tle, f"the plan's orbit of {name}")
        }

    def why_no_orbit(self, bookings: list[Booking]) -> str:
        """Return which booked satellite has no orbit and why, or nothing if all have one."""
        if not (missing := {one.satellite for one in bookings} - self.elements.keys()):
            return ""
        why = (
            "it came from an ephemeris (point by that file), or its elements do not fit a TLE"
            if self._sites
            else "the first release kept none in its plans; plan it again"
        )
        return f"the plan has no orbit for {min(missing)}, since {why}"

    def look(self, booking: Booking, step_ms: int) -> tuple[Ints, Floats, Floats, Floats]:
        """Return times_ms, azimuth_deg, elevation_deg and range_km, to the booking's very end."""
        start_ms, end_ms = booking.start_ms, booking.end_ms
        times_ms = np.append(np.arange(start_ms, end_ms, step_ms), end_ms)
        tracks = Tracks([self.elements[booking.satellite]], start_ms / 1000, end_ms / 1000)
        position_km = tracks.at(np.zeros_like(times_ms), times_ms / 1000)
        site = self._sites[booking.station]
        sine, range_km = site.look(0, position_km)
        elevation_deg = np.degrees(np.arcsin(np.clip(sine, -1, 1)))
        return times_ms, site.azimuth_deg(0, position_km), elevation_deg, range_km
