"""Listing a scenario's passes."""

from pathlib import Path
from typing import Any

from satlock_core.times import iso
from satlock_world.links.passes import find_passes
from satlock_world.scenario.scenario_file import load_scenario
from satlock_world.scenario.schema import Scenario

PASS_COLUMNS = (
    "satellite",
    "station",
    "rise",
    "set",
    "max_elevation_deg",
    "min_range_km",
    "detections",
    "key_bits",
)


def passes(scenario: str | Path | Scenario) -> list[dict[str, Any]]:
    """Every contact in the window, in order of rise, with its key as one block."""
    return [
        {
            "satellite": found.satellite,
            "station": found.station,
            "rise": iso(round(found.rise_s, 1) * 1000),
            "set": iso(round(found.set_s, 1) * 1000),
            "max_elevation_deg": round(found.max_elevation_deg, 3),
            "min_range_km": round(found.min_range_km, 2),
            "detections": round(found.detections),
            "key_bits": int(found.key_bits),
        }
        for found in find_passes(load_scenario(scenario))
    ]
