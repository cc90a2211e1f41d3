"""A scenario's stations or demands from CSV. Columns are the TOML keys, or their usual names."""

import difflib
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from satlock_core import limits
from satlock_core.errors import InputError, SatlockWarning, suggest
from satlock_core.files.reading import read_text, resolve
from satlock_core.files.settings import validate
from satlock_world.parsing.csv_tables import number, read_sheet
from satlock_world.scenario.schema import DemandSettings, Station

_STATION_ALIASES = {
    **dict.fromkeys(("station", "station_name", "site", "city"), "name"),
    **dict.fromkeys(("latitude", "lat", "lat_deg"), "latitude_deg"),
    **dict.fromkeys(("longitude", "lon", "long", "lng", "lon_deg"), "longitude_deg"),
    **dict.fromkeys(("altitude", "alt_m", "height_m"), "altitude_m"),
    "min_elevation": "min_elevation_deg",
}
_DEMAND_ALIASES = {
    **dict.fromkeys(("a", "source", "station_a", "station_1"), "from"),
    **dict.fromkeys(("b", "destination", "station_b", "station_2"), "to"),
}
_NOTES = ("note", "notes", "comment", "comments", "remarks")
_TEXT = ("name", "cloud_station", "from", "to")
_LARGE = ("altitude_m", "min_bits")


def read_stations(path: Path) -> list[Station]:
    rows = _rows(
        path, Station.model_fields, _STATION_ALIASES, ("name", "latitude_deg", "longitude_deg")
    )
    return [validate(Station, entry, place) for place, entry in rows]


def read_demands(path: Path) -> list[DemandSettings]:
    demands = []
    for place, entry in _rows(
        path, ("from", "to", "weight", "min_bits"), _DEMAND_ALIASES, ("from", "to")
    ):
        entry["between"] = entry.pop("from"), entry.pop("to")
        demands.append(validate(DemandSettings, entry, place))
    return demands


def _rows(
    path: Path, known: Collection[str], aliases: dict[str, str], required: tuple[str, ...]
) -> Iterator[tuple[str, dict[str, Any]]]:
    sheet = read_sheet(
        read_text(path, limits.SETTINGS_FILE_BYTES),
        path,
        lambda keys: sum(aliases.get(key, key) in known for key in keys) >= 2,
    )
    if sheet is None or not sheet.rows:
        raise InputError(
            f"{path}: needs a header line with {', '.join(required)}, and rows under it"
        )
    keys: dict[str, str] = {}
    for column, heading in sheet.headings.items():
        key = aliases.get(column, column)
        if key in keys.values():
            raise InputError(f"{path}: two columns give {key}; remove one")
        if key in known:
            keys[column] = key
        elif difflib.get_close_matches(key, known, cutoff=0.7):
            raise InputError(f"{path}: unknown column {heading!r}; {suggest(key, known)}")
        elif key not in _NOTES:
            warnings.warn(
                f"{path}: the column {heading!r} is ignored", SatlockWarning, stacklevel=2
            )
    for row in sheet.rows:
        cells = {keys[column]: cell for column, cell in row.cells.items() if column in keys}
        if missing := [key for key in required if key not in cells]:
            raise InputError(f"{row.place}: has no {missing[0]}; fill it in")
        yield (
            row.place,
            {key: _value(key, cell, f"{row.place}, {key}", path) for key, cell in cells.items()},
        )


def _value(key: str, cell: str, place: str, path: Path) -> object:
    if key in _TEXT:
        return cell
    if key.endswith("_file"):
        return resolve(cell, path.parent).absolute()
    if cell.endswith("%"):
        return number(cell[:-1], place) / 100
    hemispheres = {"latitude_deg": "NS", "longitude_deg": "EW"}.get(key, "")
    if cell[-1].upper() in hemispheres and cell[0].isdigit():
        degrees = number(cell[:-1].strip().removesuffix("°"), place)
        return degrees if cell[-1].upper() == hemispheres[0] else -degrees
    return number(cell.removesuffix("°"), place, large=key in _LARGE)
