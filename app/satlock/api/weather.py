"""Summarising a cloud record."""

from pathlib import Path
from typing import Any

from satlock_core.files.settings import validate
from satlock_core.times import iso
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.cloud_files import read_clouds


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
