"""A scenario's stations or demands from CSV, and its stations from GeoJSON."""

import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from satlock_core import limits
from satlock_core.errors import InputError, warn
from satlock_core.files.reading import read_text_with, resolve
from satlock_core.files.settings import validate
from satlock_core.files.tally import Tally
from satlock_world.parsing.csv_tables import TAKEN_FOR_TOTALS, TOTALS, read_sheet
from satlock_world.parsing.quantities import SHARES, SWAPPED, Column, coordinate_deg, split_unit
from satlock_world.parsing.sheet import Sheet
from satlock_world.scenario.geojson_points import EXPORT, parse_points
from satlock_world.scenario.list_columns import (
    DEMAND_KEYS,
    STATION_KEYS,
    Key,
    check_whole_coordinates,
    find_columns,
    key_named,
)
from satlock_world.scenario.schema import DemandSettings, Station

_PLACE = "name", "latitude_deg", "longitude_deg"
_HEMISPHERES = {"latitude_deg": "NS", "longitude_deg": "EW"}
_CHANCES = "cloud_probability", "persistence"
# How far a point and its properties may differ, as one is often rounded.
_ROUNDING = {"latitude_deg": 0.01, "longitude_deg": 0.01, "altitude_m": 1.0}
_MAP_FORMAT = re.compile(r"<(?:\w+:)?(kml|gpx|gml|osm)\b", re.IGNORECASE)


def read_stations(path: Path) -> list[Station]:
    return read_text_with(
        lambda text, source: _stations(text, source, path.parent), path, limits.SETTINGS_FILE_BYTES
    )


def read_demands(path: Path) -> list[DemandSettings]:
    return read_text_with(_demands, path, limits.SETTINGS_FILE_BYTES)


def _stations(text: str, source: Path, folder: Path) -> list[Station]:
    tally = Tally(source)
    positions: dict[str, dict[str, float]] = {}
    if text.lstrip().startswith("<") and (markup := _MAP_FORMAT.search(text)):
        raise InputError(f"{source}: this is {markup[1].upper()}; {EXPORT}")
    if re.match(r'\s*(\{\s*["}]|\[\s*[][{])', text):
        tally = Tally(source, of="features")
        sheet, points = parse_points(text, source)
        positions = dict(zip(sheet.places, points, strict=True))
    else:
        sheet = _sheet(text, source, STATION_KEYS, _PLACE, tally)
    _check_count(sheet, limits.STATIONS, "stations", source)
    stations: dict[str, tuple[Station, str]] = {}
    required = _PLACE[:1] if positions else _PLACE
    for place, entry in _entries(sheet, source, STATION_KEYS, required):
        _add_position(entry, positions.get(place, {}), place)
        station = _station(entry, place, folder)
        earlier, where = stations.setdefault(station.name.casefold(), (station, place))
        if where == place:
            tally.use()
        elif earlier == station:
            tally.skip("a repeat", place)
        else:
            first = where.removeprefix(f"{source}, ")
            raise InputError(f"{place}: {station.name!r} is taken, by {first}; rename it")
    found = [station for station, _ in stations.values()]
    tally.report(harm="a station may be missing")
    _warn_of_shared_places(found, source)
    return found


def _demands(text: str, source: Path) -> list[DemandSettings]:
    tally = Tally(source)
    demands: dict[frozenset[str], tuple[DemandSettings, str]] = {}
    sheet = _sheet(text, source, DEMAND_KEYS, ("from", "to"), tally)
    _check_count(sheet, limits.DEMANDS, "demands", source)
    for place, entry in _entries(sheet, source, DEMAND_KEYS, ("from", "to")):
        entry["between"] = entry.pop("from"), entry.pop("to")
        demand = validate(DemandSettings, entry, place)
        ends = frozenset(map(str.casefold, demand.between))
        if (where := demands.setdefault(ends, (demand, place))[1]) != place:
            name, first = "-".join(demand.between), where.removeprefix(f"{source}, ")
            raise InputError(f"{place}: {name} is there twice, first on {first}; remove one")
        tally.use()
    tally.report(harm="a demand may be missing")
    return [demand for demand, _ in demands.values()]


def _sheet(
    text: str, source: Path, keys: Mapping[str, Key], required: Sequence[str], tally: Tally
) -> Sheet:
    def is_header(headings: Sequence[str]) -> bool:
        return sum(key_named(heading, keys) is not None for heading in headings[:100]) >= 2

    sheet = read_sheet(text, source, is_header, tally=tally, unheaded=True)
    if sheet is None or not sheet.rows:
        raise InputError(
            f"{source}: needs a header line with {', '.join(required)}, and rows under it"
        )
    _warn_if_cut(text, sheet)
    # A totals row has its label among the names, which need not be the first column.
    names = [key for key in sheet.headings if key_named(key, keys) == (required[0], "")]
    rows = []
    for row in sheet.rows:
        if any(TOTALS.fullmatch(row.cells.get(key, "")) for key in names):
            tally.lose(TAKEN_FOR_TOTALS, row.place)
        else:
            rows.append(row)
    return replace(sheet, rows=rows)


def _warn_if_cut(text: str, sheet: Sheet) -> None:
    """Warn if the last row has no line ending, and fewer cells than every row above it."""
    *above, last = lines = text.split("\n")
    if (place := sheet.places[-1]).endswith(f"line {len(lines)}"):
        rows = [line for line in above if line.strip() and line[0] != "#"][-len(sheet.rows) :]
        separator = max(",;\t|", key="".join(rows).count)
        if last.count(separator) < min((row.count(separator) for row in rows), default=0):
            warn(f"{place}: has fewer cells than the rest, and no line ending; is it cut short?")


def _check_count(sheet: Sheet, most: int, of: str, source: Path) -> None:
    """Refuse an empty list, or one so long that repeats and totals cannot explain it."""
    if not sheet.rows:
        raise InputError(f"{source}: holds no {of}; add some")
    if len(sheet.rows) > 2 * most:
        raise InputError(f"{source}: has more {of} than the limit of {most}; use fewer")


def _entries(
    sheet: Sheet, source: Path, keys: Mapping[str, Key], required: Sequence[str]
) -> Iterator[tuple[str, dict[str, Any]]]:
    columns = find_columns(sheet, keys, source)
    if absent := [key for key in required if key not in columns]:
        raise InputError(f"{source}: has no column {absent[0]}; add it")
    for key in columns.keys() & _CHANCES:
        columns[key] = _as_meant(sheet, columns[key], source)
        _warn_of_split_decimals(sheet, columns[key], {one.key for one in columns.values()})
    for row in sheet.rows:
        cells = {key: row.cells[one.key] for key, one in columns.items() if one.key in row.cells}
        if missing := [key for key in required if key not in cells]:
            raise InputError(f"{row.place}: has no {missing[0]}; fill it in")
        entry: dict[str, Any] = dict(cells)
        for key in (key for key in cells if keys[key].units is not None):
            entry[key] = _number(key, cells[key], columns[key], f"{row.place}, {key}")
        check_whole_coordinates(entry, row)
        yield row.place, entry


def _as_meant(sheet: Sheet, column: Column, source: Path) -> Column:
    """Return a column of chances, without its unit if that is percent but they are fractions."""
    cells = [cell for cell in sheet.column(column.key) if cell]
    if SHARES.get(column.unit, 1) < 1 and cells:
        small = all(re.fullmatch(r"0?[.,]\d+|[01]([.,]0*)?", cell) for cell in cells)
        if small and any(re.match(r"0?[.,]0*[1-9]", cell) for cell in cells):
            warn(
                f"{source}: {sheet.headings[column.key]!r} is in percent, but its values look like "
                "fractions and are read so; take the unit out of the heading, or write % after each"
            )
            return column._replace(unit="")
    return column


def _warn_of_split_decimals(sheet: Sheet, column: Column, used: Collection[str]) -> None:
    """Warn if `0,6` without quotes may have left its 6 in a column that is not read."""
    beside = dict(pairwise(sheet.headings)).get(column.key, column.key)
    for row in sheet.rows if beside not in used else ():
        if row.cells.get(column.key) == "0" and row.cells.get(beside, "").isdecimal():
            digits = row.cells[beside][:20]
            warn(
                f"{row.place}: {column.key} is read as 0; if 0,{digits} is meant, write 0.{digits}"
            )
            return


def _number(key: str, cell: str, column: Column, place: str) -> float:
    if key in _HEMISPHERES:
        return coordinate_deg(cell, column, _HEMISPHERES[key], place)
    value = column.value(cell, place)
    if key in _CHANCES and 1 < value <= 100 and not (column.unit or split_unit(cell)[1]):
        raise InputError(
            f"{place}: {value:g} is more than 1; for percent, write {value:g}% or {value / 100:g}"
        )
    return value


def _add_position(entry: dict[str, Any], position: Mapping[str, float], place: str) -> None:
    """Add a point's geometry to its properties. Maps give a height of 0 where they know none."""
    for key, value in position.items():
        if key == "altitude_m" and not value:
            continue
        apart = entry.get(key, value) - value
        if abs((apart + 180) % 360 - 180 if key in _HEMISPHERES else apart) > _ROUNDING[key]:
            raise InputError(
                f"{place}: its point has {key} {value:g}, but its properties have {entry[key]:g}; "
                "correct one, and note that a point is [longitude, latitude, height]"
            )
        entry[key] = value


def _station(entry: dict[str, Any], place: str, folder: Path) -> Station:
    if abs(entry.get("latitude_deg", 0)) > 90 >= abs(entry.get("longitude_deg", 0)) > 0:
        raise InputError(
            f"{place}: latitude_deg: should be less than 90 north or south, "
            f"not {entry['latitude_deg']:g}; {SWAPPED}"
        )
    for key in entry.keys() & {"cloud_file", "forecast_file"}:
        entry[key] = resolve(entry[key], folder).absolute()
    if "horizon" in entry:
        entry["horizon"] = _horizon(entry["horizon"], f"{place}, horizon", folder)
    return validate(Station, entry, place)


def _horizon(cell: str, place: str, folder: Path) -> object:
    if re.fullmatch(r"[\d.,]+ ?(°|deg)?", cell):
        raise InputError(
            f"{place}: {cell!r:.40} is not a file; for one elevation all round, "
            "name the column min_elevation_deg"
        )
    if not re.match(r"\[\s*[][]", cell):
        return resolve(cell, folder).absolute()
    try:
        return json.loads(cell)
    except (ValueError, RecursionError):
        raise InputError(f"{place}: should be a file, or like [[0, 5], [90, 25]]") from None


def _warn_of_shared_places(stations: Sequence[Station], source: Path) -> None:
    names: dict[tuple[float, float], str] = {}
    for station in stations:
        first = names.setdefault((station.latitude_deg, station.longitude_deg % 360), station.name)
        if first != station.name:
            warn(
                f"{source}: {first!r} and {station.name!r} are at the same place; "
                "if they are one station, remove one, and give it terminals for each telescope"
            )
            return
