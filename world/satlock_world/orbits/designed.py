"""Orbits that a scenario designs: a Walker pattern."""

import math

from satlock_world.orbits.elements import EARTH_RADIUS_KM, MU_KM3_S2, Elements
from satlock_world.scenario.scenario import Scenario
from satlock_world.scenario.schema import parse_walker


def designed_orbits(scenario: Scenario) -> list[Elements]:
    settings = scenario.constellation
    return walker(str(settings.walker), settings.altitude_km, scenario.start_ms)


def walker(pattern: str, altitude_km: float, epoch_ms: int) -> list[Elements]:
    """Return a Walker pattern's circular, drag-free orbits, named P1S1, P1S2 and so on."""
    inclination_deg, total, planes, phasing = parse_walker(pattern)
    rate_rad_s = math.sqrt(MU_KM3_S2 / (EARTH_RADIUS_KM + altitude_km) ** 3)
    return [
        Elements(
            name=f"P{plane + 1}S{index + 1}",
            number=None,
            place=f"walker {pattern}",
            epoch_ms=epoch_ms,
            revolutions_per_day=rate_rad_s * 86_400 / math.tau,
            eccentricity=0.0,
            inclination_deg=inclination_deg,
            ascending_node_deg=360 * plane / planes,
            perigee_deg=0.0,
            mean_anomaly_deg=360 * (index * planes + phasing * plane) / total % 360,
        )
        for plane in range(planes)
        for index in range(total // planes)
    ]
