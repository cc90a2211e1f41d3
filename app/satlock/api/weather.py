"""Summarising a cloud record."""

from pathlib import Path
from typing import Any

import numpy as np

from satlock_core.arrays import Ints
from satlock_core.errors import warn
from satlock_core.files.settings import validate
from satlock_core.files.tally import inputs_read
from satlock_core.times import iso
from satlock_world.orbits.geometry import Sites, is_dark, sun_direction
from satlock_world.scenario.schema import Station, WeatherSettings
from satlock_world.weather.cloud_files import read_clouds
from satlock_world.weather.cloud_record import Place
from satlock_world.weather.seasons import covered_share

_LEAST_COVERED = 0.8


def weather(
    file: str | Path,
    *,
    station: str | None = None,
    latitude_deg: float | None = None,
    longitude_deg: float | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Return how often a cloud record is cloudy: in all, at night and by month, and how steadily.

    `station` picks one from a file of many. Night figures need a place, from the file or from the
    arguments, which also pick the nearest of many places. `settings` are keys of a scenario's
    [weather] table.
    """
    known = validate(
        WeatherSettings, {k: v for k, v in settings.items() if v is not None}, "weather"
    )
    here = None
    if (latitude_deg, longitude_deg) != (None, None):
        site = _site(latitude_deg, longitude_deg)
        here = Place(site.latitude_deg, site.longitude_deg)
    with inputs_read() as inputs:
        record = read_clouds(Path(file), known, station, here)
    if known.ignore_cloud_above_ft and not any(row["of"] == "layers" for row in inputs):
        warn(f"{file}: gives no layers or heights of cloud, so ignore_cloud_above_ft has no effect")
    if (covered := covered_share(record)) < _LEAST_COVERED:
        warn(
            f"{file}: has samples for only {covered:.0%} of the time that it spans, so its shares "
            "leave out the cloud of the other hours or months"
        )
    place = here or record.place
    dark = np.zeros(len(record.time_s), bool)
    if place and not record.means:  # a mean's time says nothing of day or night
        dark = is_dark(Sites.of([_site(*place)]).up[0], sun_direction(record.time_s))
    blocked, spans_s = record.cover >= known.blocked_cover, record.spans_s
    months, starts = np.unique(
        record.time_s.astype("datetime64[s]").astype("datetime64[M]"), return_index=True
    )

    def share(chosen: Ints) -> float | None:
        return float(np.average(blocked[chosen], weights=spans_s[chosen])) if len(chosen) else None

    return {
        "samples": len(record.time_s),
        "start": iso(record.time_s[0] * 1000),
        "end": iso(record.time_s[-1] * 1000),
        "step_s": record.step_s,
        "longest_gap_s": float((record.time_s[1:] - record.time_s[:-1]).max(initial=0)),
        "place": place._asdict() if place else None,
        "covered_share": covered,
        "cloudy_share": record.cloudy_share(known.blocked_cover),
        "night_cloudy_share": share(np.flatnonzero(dark)),
        "months": [
            {
                "month": str(month),
                "hours": float(spans_s[rows].sum() / 3600),
                "cloudy_share": share(rows),
                "night_cloudy_share": share(rows[dark[rows]]),
            }
            for month, rows in zip(months, np.split(np.arange(len(dark)), starts[1:]), strict=True)
        ],
        "persistence": record.persistence(known.blocked_cover),
        "means": record.means,
        "inputs": inputs,
    }


def _site(latitude_deg: float | None, longitude_deg: float | None) -> Station:
    entry = {"name": "site", "latitude_deg": latitude_deg, "longitude_deg": longitude_deg}
    return validate(Station, entry, "weather")
