"""A scenario's stations or demands from CSV. Columns are the TOML keys, or their usual names."""

import difflib
import re
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from satlock_core import limits
from satlock_core.errors import InputError, SatlockWarning, suggest
from satlock_core.files.reading import read_text, resolve
from satlock_core.files.settings import validate
from satlock_core.files.tally import Tally
from satlock_world.parsing.csv_tables import TAKEN_FOR_TOTALS, TOTALS, number, read_sheet
from satlock_world.scenario.schema import DemandSettings, Station

_STATION_ALIASES = {
    **dict.fromkeys(("station", "station_name", "site", "site_name"), "name"),
    **dict.fromkeys(("latitude", "lat", "lat_deg"), "latitude_deg"),
    **dict.fromkeys(("longitude", "lon", "long", "lng", "lon_deg"), "longitude_deg"),
    **dict.fromkeys(("altitude", "alt_m", "height_m"), "altitude_m"),
    **dict.fromkeys(("alt", "height", "elevation_m", "elev_m"), "altitude_m"),
    **dict.fromkeys(
        ("altitude_ft", "alt_ft", "height_ft", "elevation_ft", "elev_ft"), "altitude_m"
    ),
    **dict.fromkeys(("altitude_km", "alt_km", "height_km", "elevation_km"), "altitude_m"),
    **{
        name + unit: "min_elevation_deg"
        for name in ("min_elevation", "min_elev", "min_el", "mask", "elevation_mask")
        for unit in ("", "_deg")
    },
    "city": "name",
}
_METRES = {"ft": 0.3048, "km": 1000.0}
_HEIGHT_OR_MASK = re.compile(
    r"(^|_)(alt(itude)?|height|hgt|h|el|elev\w*|a?m?sl|masl|mask\w*|cut_?off|horizon)(_|$)"
)
_DMS = re.compile(
    r"([+-]?)(\d+)[°º:d ] *(\d+(?:[.,]\d+)?)(?:['′’: ] *(?:(\d+(?:[.,]\d+)?)[\"″”']*)?)?"
)
_DEMAND_ALIASES = {
    **dict.fromkeys(("a", "source", "station_a", "station_1"), "from"),
    **dict.fromkeys(("b", "destination", "station_b", "station_2"), "to"),
}
_NOTES = ("note", "notes", "comment", "comments", "remarks")
_TEXT = ("name", "cloud_station", "from", "to")
_LARGE = ("altitude_m", "min_bits", "use_bits_per_day", "stock_bits")


def read_stations(path: Path) -> list[Station]:
    columns = [key for key in Station.model_fields if key != "link"]
    rows = _rows(path, columns, _STATION_ALIASES, ("name", "latitude_deg", "longitude_deg"))
    return [validate(Station, entry, place) for place, entry in rows]


def read_demands(path: Path) -> list[DemandSettings]:
    demands = []
    columns = ["from", "to", *(key for key in DemandSettings.model_fields if key != "between")]
    for place, entry in _rows(path, columns, _DEMAND_ALIASES, ("from", "to")):
        entry["between"] = entry.pop("from"), entry.pop("to")
        demands.append(validate(DemandSettings, entry, place))
    return demands


def _rows(
    path: Path, known: Collection[str], aliases: dict[str, str], required: tuple[str, ...]
) -> Iterator[tuple[str, dict[str, Any]]]:
    tally = Tally(path)
    sheet = read_sheet(
        read_text(path, limits.SETTINGS_FILE_BYTES),
        path,
        lambda keys: sum(aliases.get(key, key) in known for key in keys) >= 2,
        tally=tally,
    )
    if sheet is None or not sheet.rows:
        raise InputError(
            f"{path}: needs a header line with {', '.join(required)}, and rows under it"
        )
    if sheet.units:
        raise InputError(f"{path}: has a row of units; put each unit in its heading")
    keys: dict[str, str] = {}
    for column, heading in sheet.headings.items():
        key = aliases.get(column, column)
        if column == "city" and sum(aliases.get(c, c) == "name" for c in sheet.headings) > 1:
            continue
        if key in keys.values():
            raise InputError(f"{path}: two columns give {key}; remove one")
        if key in known:
            keys[column] = key
        elif "altitude_m" in known and _HEIGHT_OR_MASK.search(key):
            raise InputError(
                f"{path}: unknown column {heading!r} looks like a height or a mask; "
                "name it altitude_m or min_elevation_deg, or remove it"
            )
        elif difflib.get_close_matches(key, known, cutoff=0.7):
            raise InputError(f"{path}: unknown column {heading!r}; {suggest(key, known)}")
        elif key not in _NOTES:
            warnings.warn(
                f"{path}: the column {heading!r} is ignored", SatlockWarning, stacklevel=2
            )
    if absent := [key for key in required if key not in keys.values()]:
        raise InputError(f"{path}: has no column {absent[0]}; add it")
    for row in sheet.rows:
        cells = {keys[column]: cell for column, cell in row.cells.items() if column in keys}
        if TOTALS.fullmatch(cells.get(required[0], "")):
            tally.lose(TAKEN_FOR_TOTALS, row.place)
            continue
        if missing := [key for key in required if key not in cells]:
            raise InputError(f"{row.place}: has no {missing[0]}; fill it in")
        entry: dict[str, Any] = {
            key: _value(key, cell, f"{row.place}, {key}", path) for key, cell in cells.items()
        }
        for column, key in keys.items():
            if key == "altitude_m" and key in entry:
                entry[key] *= _METRES.get(column[-2:], 1.0)
        tally.use()
        yield row.place, entry
    tally.report()


def _degrees(cell: str, hemispheres: str, place: str) -> float:
    """Parse degrees, in decimals or with minutes and seconds, and a hemisphere first or last."""
    text, sign = cell.replace("−", "-"), 1
    if letter := re.fullmatch(rf"([{hemispheres}]) *(\d.*)|(\d.*?) *([{hemispheres}])", text, re.I):
        text = letter[2] or letter[3]
        sign = 1 if (letter[1] or letter[4]).upper() == hemispheres[0] else -1
    if not (parts := _DMS.fullmatch(text)):
        return sign * number(text.removesuffix("°"), place)
    minutes, seconds = number(parts[3], place), number(parts[4] or "0", place)
    if max(minutes, seconds) >= 60:
        raise InputError(f"{place}: minutes and seconds in {cell!r} must be under 60")
    return (-1 if parts[1] == "-" else sign) * (int(parts[2]) + minutes / 60 + seconds / 3600)


def _value(key: str, cell: str, place: str, path: Path) -> object:
    if key in _TEXT:
        return cell
    if key.endswith("_file"):
        return resolve(cell, path.parent).absolute()
    if cell.endswith("%"):
        return number(cell[:-1], place) / 100
    if hemispheres := {"latitude_deg": "NS", "longitude_deg": "EW"}.get(key):
        return _degrees(cell, hemispheres, place)
    return number(cell.removesuffix("°"), place, large=key in _LARGE)
