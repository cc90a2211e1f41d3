"""Listing a scenario's passes."""

from pathlib import Path
from typing import Any

from satlock_core.times import iso
from satlock_world.passes.listing import find_passes
from satlock_world.scenario.scenario import Scenario
from satlock_world.scenario.scenario_file import load_scenario

PASS_COLUMNS = (
    "satellite",
    "station",
    "rise",
    "set",
    "max_elevation_deg",
    "min_range_km",
    "detections",
    "key_bits",
    "key_bits_p10",
    "key_bits_p90",
    "peak_sifted_hz",
    "qber",
    "rise_azimuth_deg",
    "peak_azimuth_deg",
    "set_azimuth_deg",
    "no_key_reason",
)


def passes(scenario: str | Path | Scenario) -> list[dict[str, Any]]:
    """Return a row for each pass in the scenario's window, in order of rise.

    A pass's key is that of a typical clear night, with the whole pass taken as one block.
    """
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
            "key_bits_p10": int(found.key_bits_p10),
            "key_bits_p90": int(found.key_bits_p90),
            "peak_sifted_hz": round(found.peak_sifted_hz, 1),
            "qber": round(found.qber, 5) if found.detections else None,
            "rise_azimuth_deg": round(found.rise_azimuth_deg, 1),
            "peak_azimuth_deg": round(found.peak_azimuth_deg, 1),
            "set_azimuth_deg": round(found.set_azimuth_deg, 1),
            "no_key_reason": found.no_key_reason or None,
        }
        for found in find_passes(load_scenario(scenario))
    ]
