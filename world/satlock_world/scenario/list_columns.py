"""Which key of a station or a demand each column of a list gives, and in what unit."""

import difflib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from satlock_core.errors import InputError, warn
from satlock_world.parsing import quantities
from satlock_world.parsing.quantities import Column, Units, own_heading, split_unit, unit_after
from satlock_world.parsing.sheet import Row, Sheet, key_of


class Key(NamedTuple):
    names: tuple[str, ...]
    """The headings that name this key. A unit may follow each."""
    units: Units | None = None
    """The units that its numbers may have, or None if it holds text."""


STATION_KEYS = {
    "name": Key(("name", "station", "station_name", "site", "site_name", "city")),
    "latitude_deg": Key(("latitude", "lat"), quantities.coordinate_units("north", "south")),
    "longitude_deg": Key(
        ("longitude", "lon", "long", "lng"), quantities.coordinate_units("east", "west")
    ),
    "altitude_m": Key(("altitude", "alt", "height", "ele", "elevation", "elev"), quantities.METRES),
    "min_elevation_deg": Key(
        ("min_elevation", "min_elev", "min_el", "mask", "elevation_mask"), quantities.DEGREES
    ),
    "horizon": Key(("horizon", "horizon_file")),
    "setup_s": Key(("setup",), quantities.SECONDS),
    "terminals": Key(("terminals",), {}),
    "cloud_probability": Key(("cloud_probability",), quantities.SHARES),
    "persistence": Key(("persistence",), quantities.SHARES),
    **{key: Key((key,)) for key in ("cloud_file", "forecast_file", "cloud_station")},
}
DEMAND_KEYS = {
    "from": Key(("from", "a", "source", "station_a", "station_1")),
    "to": Key(("to", "b", "destination", "station_b", "station_2")),
    "weight": Key(("weight",), quantities.SHARES),
    "min_bits": Key(("min_bits",), quantities.BITS),
    "use_bits_per_day": Key(("use_bits_per_day",), quantities.BITS_PER_DAY),
    "stock_bits": Key(("stock_bits",), quantities.BITS),
}

_NO_EFFECT = re.compile(
    r"notes?|comments?|remarks|description"
    r"|(gx_)?altitude_?mode|tessellate|extrude|visibility|draworder|icon|snippet|style\w+"  # KML's
)
_SECOND_CHOICE = re.compile(r"city|ele|.*_rad(ians?)?|(lat|lon)[a-z]*_[nsew]")
"""Columns that give way to another for the same key."""
_CLEAR = re.compile(r"clear|sun|free|less|(^|_)(no|non|not|un)_?cloud")
_HEIGHT_OR_MASK = re.compile(
    r"(^|_)(alt(itude)?|height|hgt|h|el|elev\w*|a?m?sl|masl|mask\w*|cut_?off|horizon)(_|$)"
)
_PART_OF_COORDINATE = re.compile(
    r"(lat|lon)[a-z]*_((?P<fraction>m|(min|sec)[a-z]*)|(dir|hem)[a-z]*|n_?s|e_?w)"
    r"|n_?s|e_?w|hemisphere|_\d+"
)
_NEGATIVE_SIDES = {
    **dict.fromkeys(("s", "south"), "latitude_deg"),
    **dict.fromkeys(("w", "west"), "longitude_deg"),
}
_MOST_COLUMNS = 200


def key_named(heading: str, keys: Mapping[str, Key]) -> tuple[str, str] | None:
    """Return the key that a `spelt` heading names, and the unit that it states."""
    for key, (names, units) in keys.items():
        for name in filter(heading.startswith, names):
            if (unit := unit_after(heading, name, units or {})) is not None:
                return key, unit
    return None


def find_columns(sheet: Sheet, keys: Mapping[str, Key], source: Path) -> dict[str, Column]:
    """Return the column of each key. Any other column is an error if it may matter."""
    if len(sheet.headings) > _MOST_COLUMNS:
        raise InputError(f"{source}: has more than {_MOST_COLUMNS} columns; remove the needless")
    columns: dict[str, Column] = {}
    for column in sorted(sheet.headings, key=lambda column: bool(_SECOND_CHOICE.fullmatch(column))):
        named = key_named(own_heading(sheet, column), keys)
        if column.startswith("_"):
            _warn_of_unheaded(sheet, column, source)
        elif named is None or _may_be_a_mask(sheet, column):
            _check_unknown(column, sheet.headings[column], keys, source)
        elif (key := named[0]) not in columns:
            units = keys[key].units or {}
            columns[key] = quantities.column_of(sheet, column, units, named[1], source)
        elif not _SECOND_CHOICE.fullmatch(column):
            raise InputError(f"{source}: two columns give {key}; remove one")
        elif column != "city":
            warn(f"{source}: the column {sheet.headings[column]!r:.80} is ignored")
    return columns


def check_whole_coordinates(station: Mapping[str, Any], row: Row) -> None:
    """Refuse a row in which an ignored cell would move the station, as a hemisphere may."""
    in_whole_degrees = all(station.get(key, 0.5) % 1 == 0 for key in _NEGATIVE_SIDES.values())
    for column, cell in row.cells.items():
        if part := _PART_OF_COORDINATE.fullmatch(column):
            key = _NEGATIVE_SIDES.get(key_of(cell), "")
            is_fraction = part["fraction"] and in_whole_degrees and cell.strip("0.,")
            if is_fraction or 0 < station.get(key, 0) < 180:
                raise InputError(
                    f"{row.place}: {cell!r:.40} looks like part of a coordinate; "
                    "give each coordinate in one cell, like -33.5 or 33°30'S"
                )


def _warn_of_unheaded(sheet: Sheet, column: str, source: Path) -> None:
    """Warn of values with no heading, but not of a first column that numbers the rows."""
    cells = list(filter(None, sheet.column(column)))
    if cells and not (column == "_1" and all(map(str.isdecimal, cells))):
        warn(f"{source}: column {column[1:]} has no heading, so {cells[0]!r:.40} in it is ignored")


def _may_be_a_mask(sheet: Sheet, column: str) -> bool:
    """Return whether a column is just `elevation`, with no unit of length to make it a height."""
    if column not in ("elevation", "elev"):
        return False
    units = (split_unit(cell)[1] for cell in sheet.column(column) if cell)
    stated = quantities.spelt(sheet.units.get(column, ""))
    return stated not in quantities.METRES and not all(unit in quantities.METRES for unit in units)


def _check_unknown(column: str, heading: str, keys: Mapping[str, Key], source: Path) -> None:
    if _NO_EFFECT.fullmatch(column):
        return
    if "altitude_m" in keys and _HEIGHT_OR_MASK.search(column):
        raise InputError(
            f"{source}: unknown column {heading!r:.80} looks like a height or a mask; "
            "name it altitude_m or min_elevation_deg, or remove it"
        )
    if nearest := difflib.get_close_matches(column[:80], keys, cutoff=0.7):
        raise InputError(
            f"{source}: unknown column {heading!r:.80}; {_advice(column, nearest[0], keys)}"
        )
    warn(f"{source}: the column {heading!r:.80} is ignored")


def _advice(column: str, key: str, keys: Mapping[str, Key]) -> str:
    """Suggest a key, and say what else must change if the column is renamed to it."""
    if key == "cloud_probability" and _CLEAR.search(column):
        return f"give {key}, which is 1 minus the chance of a clear sky"
    if (units := keys[key].units) and units != quantities.SHARES:
        unit = next(iter(units)).replace("_", "/")
        return f"did you mean {key!r}? It is in {unit}, so convert values in any other unit"
    return f"did you mean {key!r}?"
