"""Telling apart the sites in a file of cloud, and choosing one."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np

from satlock_core.arrays import Floats, Ints, distinct
from satlock_core.errors import InputError, suggest, warn
from satlock_core.files.tally import Tally
from satlock_world.parsing.json_tables import Table
from satlock_world.parsing.quantities import number
from satlock_world.parsing.repeats import numbered
from satlock_world.parsing.times import Times
from satlock_world.weather import headings
from satlock_world.weather.cloud_record import Place
from satlock_world.weather.samples import Series, row_count

FAR_KM = 100.0  # beyond the nearest point of a one-degree grid
_EARTH_RADIUS_KM = 6371.0
_MOVES = 1000  # that are measured
_COORDINATES = re.compile(r" *([+-]?\d{1,3}(?:\.\d+)?) *, *([+-]?\d{1,3}(?:\.\d+)?) *")
_LABEL_CELLS = 10_000_000  # that are searched for what explains repeated times


def distances_km(place: Place, north_deg: Floats | float, east_deg: Floats | float) -> Floats:
    north, other_north = np.radians(place.latitude_deg), np.radians(north_deg)
    across = np.sin(np.radians(east_deg - place.longitude_deg) / 2) ** 2
    haversine = (
        np.sin((north - other_north) / 2) ** 2 + np.cos(north) * np.cos(other_north) * across
    )
    return np.asarray(2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.clip(haversine, 0, 1))))


def in_words(place: Place) -> str:
    north, east = place.latitude_deg, (place.longitude_deg + 180) % 360 - 180
    return (
        f"{abs(north):.1f} {'S' if north < 0 else 'N'} {abs(east):.1f} {'W' if east < 0 else 'E'}"
    )


def warn_of_moves(ends: Iterable[tuple[Place | None, Place | None]], path: Path) -> None:
    """Warn if a site's first and last places are far apart."""
    moves = ((first, last) for first, last in ends if first and last and first != last)
    for first, last in islice(moves, _MOVES):
        if distances_km(first, *last) > FAR_KM:
            warn(
                f"{path}: gives both {in_words(first)} and {in_words(last)} for one station, and "
                "their rows are read as one record; give each place its own name"
            )
            return


def as_place(name: str | None) -> Place | None:
    """Return the place that a name like `47.0,15.5` gives."""
    match = _COORDINATES.fullmatch(name or "")
    return Place(float(match[1]), float(match[2])) if match else None


def place_of(north: str, east: str) -> Place | None:
    """Return the place at these decimal degrees, if they are such. East may run up to 360."""
    try:
        north_deg, east_deg = number(north, ""), number(east, "")
    except InputError:
        return None  # coordinates in another notation still tell sites apart, as labels
    if abs(north_deg) > 90 or abs(east_deg) > 360:
        return None
    return Place(north_deg, east_deg if abs(east_deg) <= 180 else (east_deg + 180) % 360 - 180)


def row_places(table: Table) -> list[Place | None]:
    keys = [headings.first(key, table.headings) for key in (headings.LATITUDE, headings.LONGITUDE)]
    if not all(keys):
        return [None] * len(table.places)
    return list(map(cache(place_of), *map(table.column, keys)))


def row_sites(
    table: Table, times: Times, places: Sequence[Place | None], used: Collection[str]
) -> list[str]:
    """Return each row's site, by a known heading, coordinates, or what explains repeated times."""
    others = [key for key in table.headings if key not in (*used, headings.VERSION)]
    named = [table.column(key) for key in headings.SITES if key in others]
    sites = next((c for c in named if len(set(c)) > 1), named[0] if named else [""] * len(places))
    instants_s = times.written_s - np.nan_to_num(times.offset_s)
    if (np.diff(instants_s) > 0).all():
        readings = np.arange(len(places))
    else:
        readings = _paired(np.unique(instants_s, return_inverse=True)[1], sites)
        if headings.VERSION in table.headings:  # each version has every time
            readings = _paired(readings, table.column(headings.VERSION))
    repeats = np.bincount(readings)
    several = len(set(zip(sites, places, strict=True))) > len(set(sites))
    if several and all(places) and (len(repeats) < len(places) or not named):
        names = {place: f"{place[0]:g},{place[1]:g}" for place in set(places) if place}
        return [names[place] for place in places if place]
    if len(repeats) > 0.9 * len(places):
        return sites
    for labels in map(table.column, others[: _LABEL_CELLS // len(places)]):
        kinds = set(labels)
        words = all(re.search(r"[^\W\d]", label) for label in kinds)
        few = len(kinds) == repeats.max() or (words and len(kinds) <= len(labels) / 2)
        if few and _paired(readings, labels).max() + 1 > 0.95 * len(places):
            if len(set(sites)) == 1:
                return labels
            return [f"{site} {label}" for site, label in zip(sites, labels, strict=True)]
    return sites


def _paired(numbers: Ints, labels: Sequence[str]) -> Ints:
    """Return a number for each row, which rows with the same number and label share."""
    return distinct(numbers, numbered(labels)[1])[1]


def site_names(parts: Sequence[Series]) -> list[str]:
    return list(dict.fromkeys(part.station for part in parts if part.station))


def folded(name: str) -> str:
    """Return a name without what differs between spellings: case, and how accents are encoded."""
    return unicodedata.normalize("NFKC", name).casefold()


def matching_name(station: str, names: Sequence[str]) -> str | None:
    # The Iowa Mesonet drops the K of codes in the United States, and DWD its leading zeros.
    code = folded(station)
    for wanted in (code, code.removeprefix("k"), f"k{code}", code.lstrip("0")):
        if found := [name for name in names if folded(name) == wanted]:
            return station if station in found else found[0]
    return None


def of_site(
    parts: list[Series], station: str | None, near: Place | None, path: Path, tally: Tally
) -> list[Series]:
    """Return the named site's samples, or the nearest's among sites that have only coordinates."""
    names = site_names(parts)
    if not names or (station is None and len(names) == 1):
        return parts
    name = matching_name(station, names) if station else None
    places = {part.station: part.place for part in parts if part.place}
    target = as_place(station) or (near if not station and all(map(as_place, names)) else None)
    if name is None and target and places:
        north_deg, east_deg = np.array(list(places.values())).T
        name = list(places)[distances_km(target, north_deg, east_deg).argmin()]
    if name is None and station is None:
        kind = "forecast runs" if re.match(r"\d{4}-\d\d-\d\d", names[0]) else "stations"
        raise InputError(
            f"{path}: holds {len(names)} {kind} ({', '.join(sorted(names)[:30])}); "
            "choose one with cloud_station (--station on the command line)"
        )
    if name is None:
        raise InputError(f"{path}: has no station {station!r}; {suggest(str(station), names)}")
    chosen = [part for part in parts if part.station == name]
    tally.skip("another site", count=row_count(parts) - row_count(chosen))
    return chosen
