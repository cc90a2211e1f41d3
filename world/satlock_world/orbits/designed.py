"""Orbits that a scenario designs: a Walker pattern, and the local time of its first plane."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from satlock_core.errors import InputError, warn
from satlock_core.times import DAY_MS, iso, to_ms
from satlock_world.orbits.elements import EARTH_RADIUS_KM, MU_KM3_S2, Elements
from satlock_world.orbits.frames import sidereal_rad
from satlock_world.scenario.scenario import Scenario
from satlock_world.scenario.schema import parse_clock, parse_walker

_SUN_DEG_PER_DAY = 360 / 365.2422
_NEAR_MIDNIGHT_H = 0.25  # a date that gives this was picked for it


class LocalTime(NamedTuple):
    """When a designed orbit's first plane crosses the equator northward, by the mean Sun."""

    inclination_deg: float
    ltan: str
    """The local time at the scenario's start, like 22:30."""
    drift_s_per_day: float


def designed_orbits(scenario: Scenario) -> list[Elements]:
    """Return the scenario's Walker pattern, and warn if only the date has set its local time."""
    orbits, settings, rules = _orbits(scenario), scenario.constellation, scenario.rules
    hours = _local_time_h(orbits[0], scenario.start_ms)
    stated = settings.ltan is not None or settings.raan_deg is not None
    at_night = rules.night_only or rules.needs_shadow
    if at_night and not stated and _NEAR_MIDNIGHT_H < hours < 24 - _NEAR_MIDNIGHT_H:
        warn(
            f"{scenario.name}: the date {iso(orbits[0].epoch_ms)[:10]} has set this orbit's local "
            f"time to {_clock(hours)}, which decides how many of its passes are at night; "
            'choose it under [constellation], like ltan = "00:00"'
        )
    return orbits


def local_time(scenario: Scenario) -> LocalTime | None:
    """Return the local time of a designed orbit, or None if the orbits come from elsewhere."""
    if not scenario.constellation.is_designed:
        return None
    first = _orbits(scenario)[0]
    return LocalTime(
        round(first.inclination_deg, 4),
        _clock(_local_time_h(first, scenario.start_ms)),
        round(_drift_deg_per_day(first) * 240, 1) + 0.0,  # never -0.0
    )


def walker(pattern: str, altitude_km: float, epoch_ms: int, node_deg: float = 0) -> list[Elements]:
    """Return a Walker pattern's circular, drag-free orbits, named P1S1, P1S2 and so on."""
    inclination_deg, total, planes, phasing = parse_walker(pattern)
    rate_rad_s = math.sqrt(MU_KM3_S2 / (EARTH_RADIUS_KM + altitude_km) ** 3)
    first = Elements(
        name="",
        number=None,
        place=f"walker {pattern}",
        epoch_ms=epoch_ms,
        revolutions_per_day=rate_rad_s * 86_400 / math.tau,
        eccentricity=0.0,
        inclination_deg=inclination_deg or 0.0,
        ascending_node_deg=0.0,
        perigee_deg=0.0,
        mean_anomaly_deg=0.0,
    )
    if inclination_deg is None:
        first = _sun_synchronous(first, altitude_km)
    return [
        replace(
            first,
            name=f"P{plane + 1}S{index + 1}",
            ascending_node_deg=(node_deg + 360 * plane / planes) % 360,
            mean_anomaly_deg=360 * (index * planes + phasing * plane) / total % 360,
        )
        for plane in range(planes)
        for index in range(total // planes)
    ]


def _orbits(scenario: Scenario) -> list[Elements]:
    settings = scenario.constellation
    epoch_ms, node_deg = to_ms(settings.epoch or scenario.start), settings.raan_deg or 0.0
    if settings.ltan is not None:
        node_deg = _mean_sun_deg(epoch_ms) + 15 * (parse_clock(settings.ltan) - 12)
    return walker(str(settings.walker), settings.altitude_km, epoch_ms, node_deg)


def _sun_synchronous(orbit: Elements, altitude_km: float) -> Elements:
    """Return the orbit at the inclination where SGP4 turns its plane once a year."""
    orbit = replace(orbit, inclination_deg=180.0)
    if _drift_deg_per_day(orbit) < 0:
        raise InputError(
            f"constellation.altitude_km: no orbit at {altitude_km:g} km is sun-synchronous; "
            "go below 5,900 km, or give an inclination in place of sso"
        )
    for _ in range(5):  # the rate is all but proportional to the cosine
        cosine = math.cos(math.radians(orbit.inclination_deg))
        cosine *= _SUN_DEG_PER_DAY / (_SUN_DEG_PER_DAY + _drift_deg_per_day(orbit))
        orbit = replace(orbit, inclination_deg=math.degrees(math.acos(max(cosine, -1))))
    return orbit


def _drift_deg_per_day(orbit: Elements) -> float:
    """Return how fast an orbit's node gains on the mean Sun."""
    return math.degrees(orbit.propagator().nodedot) * 1440 - _SUN_DEG_PER_DAY


def _mean_sun_deg(time_ms: float) -> float:
    """Return the mean Sun's right ascension, from its being over Greenwich at noon."""
    sidereal_deg = math.degrees(sidereal_rad(np.array(time_ms / 1000)))
    return sidereal_deg + 180 - 360 * (time_ms % DAY_MS) / DAY_MS


def _local_time_h(orbit: Elements, time_ms: int) -> float:
    drifted_deg = _drift_deg_per_day(orbit) * (time_ms - orbit.epoch_ms) / DAY_MS
    return (12 + (orbit.ascending_node_deg - _mean_sun_deg(orbit.epoch_ms) + drifted_deg) / 15) % 24


def _clock(hours: float) -> str:
    return "{:02}:{:02}".format(*divmod(round(hours * 60) % 1440, 60))
