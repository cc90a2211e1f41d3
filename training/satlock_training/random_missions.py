"""Missions to train on."""

import itertools
import math
from datetime import UTC, datetime, timedelta

import numpy as np

from satlock_core.plan.plan import Plan
from satlock_world.build import build_mission
from satlock_world.scenario.scenario import Scenario
from satlock_world.weather.climate import Climate

_EARLIEST = datetime(2030, 1, 1, tzinfo=UTC)


def unsolved_plan(scenario: Scenario) -> Plan:
    """Return a plan with no schedule, since learning needs only the options and the outlook."""
    return Plan.unsolved(build_mission(scenario), Climate(scenario).outlook())


def random_scenario(rng: np.random.Generator) -> Scenario:
    """Return a made-up constellation over made-up clusters of stations, years from any built-in."""
    planes = int(rng.integers(2, 13))
    total = planes * max(1, round(math.exp(rng.uniform(math.log(8), math.log(300))) / planes))
    inclination_deg = rng.uniform(40, 99)
    stations: list[dict[str, object]] = []
    for _ in range(rng.integers(1, 4)):
        latitude, longitude = rng.uniform(-50, 50), rng.uniform(-140, 140)
        reach_deg = rng.uniform(5, 18)
        for _ in range(rng.integers(3, 7)):
            stations.append(
                {
                    "name": f"G{len(stations)}",
                    "latitude_deg": latitude + rng.uniform(-reach_deg, reach_deg),
                    "longitude_deg": longitude + 1.4 * rng.uniform(-reach_deg, reach_deg),
                    "cloud_probability": rng.uniform(0.05, 0.7),
                }
            )
    pairs = list(itertools.combinations([station["name"] for station in stations], 2))
    kept = rng.permutation(len(pairs))[: max(3, round(len(pairs) * rng.uniform(0.3, 1.3)))]
    slot_s = int(rng.choice([60, 120, 120, 120, 120, 180]))
    return Scenario.model_validate(
        {
            "name": "random",
            "start": _EARLIEST + timedelta(days=rng.uniform(0, 365)),
            "duration_s": slot_s * min(600, max(40, 6000 // total)),
            "slot_s": slot_s,
            "constellation": {
                "walker": f"{inclination_deg:.1f}:{total}/{planes}/{rng.integers(planes)}",
                "altitude_km": 400 + 800 * rng.random() ** 2,
            },
            "weather": {"persistence": rng.uniform(0.75, 1.0)},
            "stations": stations,
            "demands": [{"between": pairs[index]} for index in kept],
        }
    )


def random_contact_scenario(rng: np.random.Generator) -> Scenario:
    """Return one or two made-up satellites over one made-up cluster of stations, for some days."""
    latitude, longitude = rng.uniform(-50, 50), rng.uniform(-140, 140)
    reach_deg, count = rng.uniform(5, 16), int(rng.integers(4, 13))
    stations = [
        {
            "name": f"G{index}",
            "latitude_deg": latitude + rng.uniform(-reach_deg, reach_deg),
            "longitude_deg": longitude + 1.4 * rng.uniform(-reach_deg, reach_deg),
            "cloud_probability": rng.uniform(0.1, 0.75),
        }
        for index in range(count)
    ]
    pairs = list(itertools.combinations([station["name"] for station in stations], 2))
    kept = rng.permutation(len(pairs))[: round(count * rng.uniform(0.7, 1.6))]
    satellites, lightest = int(rng.choice([1, 1, 1, 2])), rng.choice([0.3, 1.0, 1.0])
    return Scenario.model_validate(
        {
            "name": "random",
            "start": _EARLIEST + timedelta(days=int(rng.integers(365))),
            "duration_s": 86_400 * int(rng.integers(2, 8)),
            "slot_s": 20,
            "constellation": {
                "walker": f"{rng.uniform(55, 99):.1f}:{satellites}/{satellites}/0",
                "altitude_km": rng.uniform(450, 650),
            },
            "link": {"model": "decoy", "preset": str(rng.choice(["jinan-1", "micius"]))},
            "rules": {"relay": "stored", "unit": "contact", "night_only": True},
            "weather": {"persistence": rng.uniform(0.96, 0.998)},
            "stations": stations,
            "demands": [{"between": pairs[i], "weight": rng.uniform(lightest, 1)} for i in kept],
        }
    )
