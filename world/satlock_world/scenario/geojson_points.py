"""Places in GeoJSON, as a table with a row for each point and a column for each property."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from satlock_core.errors import InputError
from satlock_world.parsing.json_tables import parse_json
from satlock_world.parsing.sheet import Row, Sheet, key_of

EXPORT = "export the stations as GeoJSON points in WGS 84, or as CSV"
_WGS_84 = re.compile(r".*\b(CRS:?84h?|4326|4979)", re.IGNORECASE)


class Points(NamedTuple):
    sheet: Sheet
    positions: list[dict[str, float]]
    """Each row's geometry under a station's keys, which is empty if it has none."""


class _Decimal(float):
    def __str__(self) -> str:
        """Return it with an exponent, so that 495.125 is not taken to be grouped in thousands."""
        return f"{self:.17e}" if re.fullmatch(r"-?\d+\.\d{3}", repr(self)) else repr(self)


def parse_points(text: str, source: Path) -> Points:
    whole = parse_json(text, source, EXPORT, parse_float=_Decimal)
    headings: dict[str, str] = {}
    rows, positions = [], []
    for count, feature in enumerate(_features(whole, source), 1):
        place = f"{source}, feature {count}"
        if not isinstance(feature, dict) or feature.get("type") != "Feature":
            raise InputError(f"{place}: is not a GeoJSON feature; {EXPORT}")
        _check_system(feature, place)
        positions.append(_position(feature.get("geometry"), place))
        rows.append(Row(place, _cells(feature.get("properties") or {}, headings, place)))
    return Points(Sheet(headings, rows, []), positions)


def _features(whole: Any, source: Path) -> list[Any]:
    if isinstance(whole, list):
        return whole
    if whole.get("type") == "Topology":
        raise InputError(f"{source}: this is TopoJSON; {EXPORT}")
    if "spatialReference" in whole or "geometryType" in whole:
        raise InputError(f"{source}: this is Esri JSON; {EXPORT}")
    _check_system(whole, source)
    features = [whole] if whole.get("type") == "Feature" else whole.get("features")
    if not isinstance(features, list):
        raise InputError(f"{source}: this JSON holds no GeoJSON features; {EXPORT}")
    return features


def _check_system(holder: dict[str, Any], place: object) -> None:
    system = holder.get("crs") or holder.get("coordRefSys")
    if isinstance(system, dict) and isinstance(named := system.get("properties"), dict):
        system = named.get("name") or named.get("code") or named
    if system and not _WGS_84.fullmatch(str(system)[:200]):
        raise InputError(f"{place}: its coordinate system is {system!s:.80}; {EXPORT}")


def _position(geometry: Any, place: str) -> dict[str, float]:
    if geometry is None:
        return {}
    kind = geometry.get("type") if isinstance(geometry, dict) else None
    if kind not in ("Point", "MultiPoint"):
        raise InputError(f"{place}: its geometry is {kind!r:.40}, not a point; {EXPORT}")
    _check_system(geometry, place)
    figures = geometry.get("coordinates")
    if kind == "MultiPoint" and isinstance(figures, list):
        if len(figures) != 1:
            raise InputError(f"{place}: is a MultiPoint of {len(figures)}; give each a feature")
        [figures] = figures
    is_list = isinstance(figures, list) and 2 <= len(figures) <= 4
    if not is_list or not all(type(one) in (int, _Decimal) and abs(one) < 1e9 for one in figures):
        raise InputError(f"{place}: its coordinates must be numbers, [longitude, latitude]")
    if max(map(abs, figures[:2])) > 360:
        raise InputError(f"{place}: its coordinates are projected, not degrees; {EXPORT}")
    if abs(figures[1]) > 90:
        raise InputError(f"{place}: {figures[1]} is not a latitude; GeoJSON has longitude first")
    keys = "longitude_deg", "latitude_deg", "altitude_m"
    return dict(zip(keys, map(float, figures), strict=False))


def _cells(properties: Any, headings: dict[str, str], place: str) -> dict[str, str]:
    """Return a feature's properties as cells, and add their names to `headings`."""
    if not isinstance(properties, dict):
        raise InputError(f"{place}: its properties must be names with values; {EXPORT}")
    cells: dict[str, str] = {}
    for name, value in properties.items():
        cell = json.dumps(value) if isinstance(value, list | dict) else str(value).strip()
        if value is not None and cell and (key := key_of(name)):
            headings.setdefault(key, name)
            if cells.setdefault(key, cell) != cell:
                raise InputError(f"{place}: the property {name!r:.60} is there twice; remove one")
    return cells
