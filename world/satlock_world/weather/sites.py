"""Telling apart the sites in a file of cloud, and choosing one."""

import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from datetime import datetime
from pathlib import Path

from satlock_core.errors import InputError, suggest
from satlock_core.files.tally import Tally
from satlock_world.parsing.csv_tables import Row, Sheet, number
from satlock_world.weather import headings
from satlock_world.weather.cloud_record import Place, Sample

_EARTH_RADIUS_KM = 6371.0
_COORDINATES = re.compile(r"(-?\d+(?:\.\d+)?), *(-?\d+(?:\.\d+)?)")


def distance_km(one: Place, other: Place) -> float:
    north, east, other_north, other_east = map(math.radians, (*one, *other))
    haversine = math.sin((north - other_north) / 2) ** 2
    haversine += math.cos(north) * math.cos(other_north) * math.sin((east - other_east) / 2) ** 2
    return 2 * _EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(haversine)))


def in_words(place: Place) -> str:
    north, east = place.latitude_deg, (place.longitude_deg + 180) % 360 - 180
    return (
        f"{abs(north):.1f} {'S' if north < 0 else 'N'} {abs(east):.1f} {'W' if east < 0 else 'E'}"
    )


def as_place(name: str | None) -> Place | None:
    """Return the place that a name like `47.0,15.5` gives."""
    match = _COORDINATES.fullmatch(name or "")
    return Place(float(match[1]), float(match[2])) if match else None


def row_places(sheet: Sheet) -> list[Place | None]:
    keys = [headings.first(key, sheet.headings) for key in (headings.LATITUDE, headings.LONGITUDE)]

    def place(row: Row) -> Place | None:
        try:
            return Place(*(number(row.cells.get(key, ""), row.place) for key in keys))
        except InputError:
            return None  # coordinates in another notation still tell sites apart, as labels

    return [place(row) if all(keys) else None for row in sheet.rows]


def row_sites(
    sheet: Sheet, moments: Sequence[datetime], places: Sequence[Place | None], used: Collection[str]
) -> list[str]:
    """Return each row's site, by a known heading, coordinates, or what explains repeated times."""
    columns = {
        key: [row.cells.get(key, "") for row in sheet.rows]
        for key in sheet.headings
        if key not in used
    }
    named = [columns[key] for key in headings.SITES if key in columns]
    sites = next((c for c in named if len(set(c)) > 1), named[0] if named else [""] * len(moments))
    repeats = Counter(zip(sites, moments, strict=True))
    repeated = len(repeats) < len(moments)
    several = len(set(zip(sites, places, strict=True))) > len(set(sites))
    if several and all(places) and (repeated or not named):
        return [f"{place[0]:g},{place[1]:g}" for place in places if place]
    if len(repeats) > 0.9 * len(moments):
        return sites
    for labels in columns.values():
        distinct = set(labels)
        words = all(re.search(r"[^\W\d]", label) for label in distinct)
        few = len(distinct) == max(repeats.values()) or (words and len(distinct) <= len(labels) / 2)
        if few and len(set(zip(sites, labels, moments, strict=True))) > 0.95 * len(moments):
            if len(set(sites)) == 1:
                return labels
            return [f"{site} {label}" for site, label in zip(sites, labels, strict=True)]
    return sites


def site_names(samples: Sequence[Sample]) -> list[str]:
    return list(dict.fromkeys(sample.station for sample in samples if sample.station))


def matching_name(station: str, names: Sequence[str]) -> str | None:
    # The Iowa Mesonet drops the K of codes in the United States, and DWD its leading zeros.
    code = station.upper()
    for wanted in (code, code.removeprefix("K"), f"K{code}", code.lstrip("0")):
        if found := [name for name in names if name.upper() == wanted]:
            return station if station in found else found[0]
    return None


def of_site(
    samples: list[Sample], station: str | None, near: Place | None, path: Path, tally: Tally
) -> list[Sample]:
    """Return the named site's samples, or the nearest's among sites that have only coordinates."""
    names = site_names(samples)
    if not names or (station is None and len(names) == 1):
        return samples
    name = matching_name(station, names) if station else None
    places = {sample.station: sample.place for sample in samples if sample.place}
    target = as_place(station) or (near if not station and all(map(as_place, names)) else None)
    if name is None and target and places:
        name = min(places, key=lambda name: distance_km(places[name], target))
    if name is None and station is None:
        raise InputError(
            f"{path}: holds {len(names)} stations ({', '.join(sorted(names)[:30])}); "
            "choose one with cloud_station (--station on the command line)"
        )
    if name is None:
        raise InputError(f"{path}: has no station {station!r}; {suggest(str(station), names)}")
    chosen = [sample for sample in samples if sample.station == name]
    tally.skip("another site", count=len(samples) - len(chosen))
    return chosen
