"""Looking at a mission's inputs before planning it: its passes, and its cloud records."""

from pathlib import Path
from typing import Any

from satlock_core.settings import validate
from satlock_core.times import iso
from satlock_world.clouds import read_clouds
from satlock_world.passes import find_passes
from satlock_world.scenario import Scenario, WeatherSettings
from satlock_world.scenario_file import load_scenario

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


def weather(file: str | Path, *, station: str | None = None, **settings: Any) -> dict[str, Any]:
    """Summarise a cloud record. `settings` are keys of a scenario's [weather] table."""
    known = validate(
        WeatherSettings, {k: v for k, v in settings.items() if v is not None}, "weather"
    )
    record = read_clouds(Path(file), known, station)
    return {
        "samples": len(record.time_s),
        "start": iso(record.time_s[0] * 1000),
        "end": iso(record.time_s[-1] * 1000),
        "step_s": record.step_s,
        "longest_gap_s": float((record.time_s[1:] - record.time_s[:-1]).max(initial=0)),
        "cloudy_share": record.cloudy_share(known.blocked_cover),
        "persistence": record.persistence(known.blocked_cover),
    }
