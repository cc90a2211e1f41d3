"""Where satellites, stations and the Sun are, in the Earth-fixed frame.

UT1 is taken as UTC and polar motion as zero, and there is no refraction. Times are seconds
since 1970, and the last axis of a position holds x, y and z in km.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from sgp4.api import SGP4_ERRORS, SatrecArray

from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.errors import InputError
from satlock_core.times import iso
from satlock_world.orbits.elements import EARTH_RADIUS_KM, Elements
from satlock_world.orbits.ephemeris import Ephemeris, Orbit
from satlock_world.orbits.frames import J2000_JD, J2000_S, from_teme, spin_km_s
from satlock_world.scenario.horizon import skyline
from satlock_world.scenario.horizon_file import read_horizon
from satlock_world.scenario.schema import Station

STEP_S = 60.0
FASTEST_KM_S = 11.5  # escape speed, with the Earth's turning added
_FLATTENING = 1 / 298.257223563
_DARK_SUN_DEG = -12.0
_CROSSLINK_CLEARANCE_KM = 80.0


def dot(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("...i,...i->...", a, b))


@dataclass(frozen=True, eq=False)
class Sites:
    """Stations on the WGS-84 ellipsoid."""

    position_km: Floats
    up: Floats
    mask_sine: Floats
    """The sine of each station's `min_elevation_deg`."""
    east: Floats
    horizons_deg: list[Floats]
    """Each station's [points, 2] of azimuth and elevation, as `skyline` orders them."""

    @staticmethod
    def of(stations: Sequence[Station]) -> "Sites":
        latitude = np.radians([station.latitude_deg for station in stations])
        longitude = np.radians([station.longitude_deg for station in stations])
        altitude_km = np.array([station.altitude_m / 1000 for station in stations])
        around = np.cos(latitude)
        up = np.stack([around * np.cos(longitude), around * np.sin(longitude), np.sin(latitude)], 1)
        squash = (1 - _FLATTENING) ** 2
        normal_km = EARTH_RADIUS_KM / np.sqrt(around**2 + squash * np.sin(latitude) ** 2)
        position_km = up * (normal_km[:, None] * [1, 1, squash] + altitude_km[:, None])
        masks = np.radians([station.min_elevation_deg for station in stations])
        east = np.stack([-np.sin(longitude), np.cos(longitude), 0 * longitude], 1)
        horizons_deg = [
            np.reshape(read_horizon(one) if isinstance(one, Path) else skyline(one), (-1, 2))
            for one in (station.horizon for station in stations)
        ]
        return Sites(position_km, up, np.sin(masks), east, horizons_deg)

    def look(self, station: Ints | int, position_km: Floats) -> tuple[Floats, Floats]:
        """Return the sine of the elevation, and the range in km."""
        line_km = position_km - self.position_km[station]
        range_km = np.sqrt(dot(line_km, line_km))
        return dot(line_km, self.up[station]) / range_km, range_km

    def azimuth_deg(self, station: int, position_km: Floats) -> Floats:
        """Return the azimuth, from north through east."""
        line_km, east = position_km - self.position_km[station], self.east[station]
        north_km = dot(line_km, np.cross(self.up[station], east))
        return np.asarray(np.degrees(np.arctan2(dot(line_km, east), north_km)) % 360)

    def above_mask(self, station: int, position_km: Floats) -> Floats:
        """Return the sine of the elevation, less that of the mask."""
        return np.asarray(self.look(station, position_km)[0] - self.mask_sine[station])

    def clearance(self, station: int, position_km: Floats) -> Floats:
        """Return the sine of the elevation, less that of the higher of the mask and the horizon."""
        lowest = self.mask_sine[station]
        if len(horizon_deg := self.horizons_deg[station]):
            azimuth_deg = self.azimuth_deg(station, position_km)
            skyline_deg = np.interp(azimuth_deg, horizon_deg[:, 0], horizon_deg[:, 1])
            lowest = np.maximum(lowest, np.sin(np.radians(skyline_deg)))
        return np.asarray(self.look(station, position_km)[0] - lowest)

    def could_rise(self, station: int, position_km: Floats, within_s: float) -> Bools:
        """Return whether each satellite is near enough to the mask to reach it in the time."""
        sine, range_km = self.look(station, position_km)
        mask = self.mask_sine[station]
        return np.asarray((mask - sine) * range_km <= FASTEST_KM_S * (1 + mask) * within_s + 1e-6)


class Tracks:
    """Satellites' paths over a span, with their positions about once a minute."""

    def __init__(self, satellites: Sequence[Orbit], start_s: float, end_s: float) -> None:
        """Follow satellites whose orbits are all of one kind, as those of one file are."""
        steps = max(1, int(np.ceil((end_s - start_s) / STEP_S)))
        self.times_s = np.linspace(start_s, end_s, steps + 1)
        self._step_s = (end_s - start_s) / steps
        self._ephemerides = [one for one in satellites if isinstance(one, Ephemeris)]
        if self._ephemerides:
            for one in self._ephemerides:
                one.check_covers(start_s, end_s)
            self.position_km = np.stack([one.at(self.times_s) for one in self._ephemerides])
        else:
            sets = [one for one in satellites if isinstance(one, Elements)]
            position_teme_km, velocity_teme_km_s = propagate(sets, self.times_s)
            self.position_km = from_teme(position_teme_km, self.times_s)
            self._velocity_km_s = from_teme(velocity_teme_km_s, self.times_s)
            self._velocity_km_s -= spin_km_s(self.position_km)

    def at(self, satellite: Ints, time_s: Floats) -> Floats:
        return (self._looked_up if self._ephemerides else self._between)(satellite, time_s)

    def _looked_up(self, satellite: Ints, time_s: Floats) -> Floats:
        satellite, time_s = np.broadcast_arrays(satellite, time_s.clip(*self.times_s[[0, -1]]))
        position_km = np.empty((*time_s.shape, 3))
        for index in np.unique(satellite):
            own = satellite == index
            position_km[own] = self._ephemerides[index].at(time_s[own])
        return position_km

    def _between(self, satellite: Ints, time_s: Floats) -> Floats:
        """Return positions on cubic Hermite curves between SGP4's states."""
        place = (time_s - self.times_s[0]) / self._step_s
        step = np.clip(place.astype(np.int64), 0, len(self.times_s) - 2)
        u = (place - step)[..., None]
        here, there = self.position_km[satellite, step], self.position_km[satellite, step + 1]
        leaving, arriving = (self._velocity_km_s[satellite, step + end] for end in (0, 1))
        bend = self._step_s * u * (1 - u) * ((1 - u) * leaving - u * arriving)
        return np.asarray(here + u * u * (3 - 2 * u) * (there - here) + bend)


def propagate(satellites: Sequence[Elements], times_s: Floats) -> tuple[Floats, Floats]:
    """Return SGP4's positions and velocities [satellites, times, 3], in its own frame, TEME."""
    days, seconds = np.divmod(times_s - J2000_S, 86_400)
    codes, position_km, velocity_km_s = SatrecArray(
        [elements.propagator() for elements in satellites]
    ).sgp4(days + J2000_JD, seconds / 86_400)
    # Long after a decay SGP4 reports no error, and flings the satellite far out instead.
    reach_km = np.array([1.5 * e.semi_major_axis_km * (1 + e.eccentricity) for e in satellites])
    lost = (codes != 0) | ~(dot(position_km, position_km) < reach_km[:, None] ** 2)
    if lost.any():
        index, step = np.argwhere(lost)[0]
        elements, cause = satellites[index], SGP4_ERRORS.get(int(codes[index, step]), "it diverges")
        others = [satellites[other].name for other in np.flatnonzero(lost.any(axis=1))[1:]]
        also = f". The same goes for {', '.join(others)}" if others else ""
        raise InputError(
            f"{elements.place}: the orbit of {elements.name} has decayed by "
            f"{iso(round(times_s[step]) * 1000)} (SGP4: {cause}); use elements nearer the start "
            f"than {iso(elements.epoch_ms)[:10]}, or leave it out with `exclude`{also}"
        )
    return position_km, velocity_km_s


def sun_direction(time_s: Floats) -> Floats:
    """Return the Sun's direction by the Astronomical Almanac's short formula, to about 0.01°."""
    days = (time_s - J2000_S) / 86_400
    anomaly = np.radians(357.528 + 0.9856003 * days)
    longitude = np.radians(
        280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly)
    )
    tilt = np.radians(23.439 - 4e-7 * days)
    across = np.sin(longitude)
    toward = np.stack([np.cos(longitude), np.cos(tilt) * across, np.sin(tilt) * across], axis=-1)
    return from_teme(toward, time_s)


def in_shadow(position_km: Floats, sun: Floats) -> Bools:
    """Return whether the satellite is in the Earth's shadow."""
    sunward_km = dot(position_km, sun)
    off_axis_km2 = dot(position_km, position_km) - sunward_km**2
    return np.asarray((sunward_km < 0) & (off_axis_km2 < EARTH_RADIUS_KM**2))


def is_dark(up: Floats, sun: Floats) -> Bools:
    return np.asarray(dot(up, sun) <= np.sin(np.radians(_DARK_SUN_DEG)))


def crosslink_km(a_km: Floats, b_km: Floats) -> tuple[Floats, Bools]:
    """Return the distance between satellites, and whether their line clears the atmosphere."""
    line_km = b_km - a_km
    length_km2 = np.maximum(dot(line_km, line_km), 1e-9)
    lowest_km = a_km + np.clip(-dot(a_km, line_km) / length_km2, 0, 1)[..., None] * line_km
    clears = dot(lowest_km, lowest_km) >= (EARTH_RADIUS_KM + _CROSSLINK_CLEARANCE_KM) ** 2
    return np.sqrt(length_km2), clears
