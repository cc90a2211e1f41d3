"""Total cloud cover from NetCDF, such as ERA5's, at one point of a grid or a list."""

import math
import re
import warnings
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from satlock_core import limits
from satlock_core.arrays import Floats
from satlock_core.errors import InputError, SatlockWarning
from satlock_world.parsing.sheet import key_of
from satlock_world.parsing.times import Times, to_utc
from satlock_world.scenario.schema import CloudColumns, WeatherSettings
from satlock_world.weather import headings
from satlock_world.weather.cloud_record import Means, Place
from satlock_world.weather.cover_columns import (
    as_fractions,
    evident_full,
    middle_and_chance,
    stated_full,
    warn_of_small,
)
from satlock_world.weather.cover_table import (
    daily_means,
    warn_of_names,
)
from satlock_world.weather.samples import Samples, Series, on_firsts
from satlock_world.weather.sites import distances_km, place_of

MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_CLOCKS = "valid_time", "time", "date"  # where there are two, `time` is when a forecast was made
_MEMBERS = "number", "realization"
_MONTHLY = re.compile(r"\b(moda|mnth|edmo|edmm|mon|monthly|avgua|avgad|avgid|avgia|avgas)\b")
_REAL_CALENDARS = "standard", "gregorian", "proleptic_gregorian"
_BLOCK = 4096  # values to a read, since HDF5 holds kilobytes for each chunk that one touches


def cover_netcdf(
    data: bytes, path: Path, settings: WeatherSettings, near: Place | None
) -> list[Series]:
    try:
        import netCDF4
    except ModuleNotFoundError:
        raise InputError(
            f"{path}: NetCDF needs the 'netcdf' extra; "
            "in SATLOCK's folder, run: pip install '.[netcdf]'"
        ) from None
    try:
        # From memory, because on disk the missing end of a classic file would read as zeros.
        with netCDF4.Dataset("cloud", memory=data) as dataset, warnings.catch_warnings():
            # The libraries only warn of a scale that they could not apply, or of an overflow.
            warnings.simplefilter("error", RuntimeWarning)
            warnings.filterwarnings("error", "invalid scale_factor|this date/calendar")
            return _samples(dataset, path, settings, near)
    except SatlockWarning:
        raise  # the caller has made it an error
    except (
        *(OSError, RuntimeError, LookupError, AttributeError),
        *(ValueError, TypeError, OverflowError, Warning),
    ) as error:
        if "not permitted" in str(error):  # how the library refuses to read past the end
            raise InputError(f"{path}: the NetCDF file is cut short; download it again") from None
        raise InputError(f"{path}: not readable as cloud over time in NetCDF ({error})") from None


def _samples(
    dataset: Any, path: Path, settings: WeatherSettings, near: Place | None
) -> list[Series]:
    variables = {key_of(name): variable for name, variable in dataset.variables.items()}
    if dataset.disk_format == "NETCDF3":
        for variable in variables.values():
            if variable.ndim and all(variable.shape):
                variable[(-1,) * variable.ndim]  # fails if the file was cut short
    named = settings.columns or CloudColumns()
    cover = _cover_variable(variables, named.cover, path)
    present = {key: variable.name for key, variable in variables.items()}
    warn_of_names(present, CloudColumns(cover=named.cover), path)
    clock = _clock_variable(variables, cover, path)
    place, chosen = _nearest_point(variables, cover, clock, near, path)
    values = _at_point(cover, clock, chosen, path)
    time_s = to_utc(Times.in_utc(_time_s(clock, path)), UTC, path)
    full = _full(cover, values, named, path)
    members = np.stack(
        [as_fractions(one, full, lambda row: f"{path}, sample {row + 1}") for one in values.T], 1
    )
    middle, chance = middle_and_chance(members, settings.blocked_cover)
    samples = Samples(time_s, middle, chance=chance, means=_means(dataset, cover, clock, time_s))
    return [Series("", place, samples, np.arange(len(time_s)))]


def _said(holder: Any, *attributes: str) -> str:
    return " ".join(str(getattr(holder, name, "")) for name in attributes).lower()


def _cover_variable(variables: dict[str, Any], name: str | None, path: Path) -> Any:
    if (key := key_of(name or "")) in variables:
        return variables[key]
    totals = [key for key in variables if headings.COVER.fullmatch(key)] or [
        key
        for key, variable in variables.items()
        if _said(variable, "standard_name") == "cloud_area_fraction"
        and not headings.NOT_TOTAL.search(key_of(_said(variable, "name", "long_name")))
    ]
    advice = "name it with columns.cover under [weather] (--cover-column on the command line)"
    if not totals:
        held = ", ".join(variable.name for variable in variables.values())
        raise InputError(
            f"{path}: has no cloud cover for the whole sky (tcc), only {held:.300}; "
            f"download the total cloud cover, or {advice}"
        )
    if len(totals) > 1 and "tcc" not in totals:
        raise InputError(f"{path}: {' and '.join(totals):.300} could each be the cover; {advice}")
    return variables["tcc" if "tcc" in totals else totals[0]]


def _clock_variable(variables: dict[str, Any], cover: Any, path: Path) -> Any:
    for key in (*_CLOCKS, *map(key_of, cover.dimensions)):
        clock = variables.get(key)
        timed = clock is not None and (key == "date" or " since " in _said(clock, "units"))
        if timed and {*variables[key].dimensions} <= {*cover.dimensions}:
            return clock
    raise InputError(f"{path}: its cover has no times, with units like 'hours since 2024-01-01'")


def _time_s(clock: Any, path: Path) -> Floats:
    import netCDF4

    numbers = _read(clock, {}, path).ravel()
    if np.isnan(numbers).any():
        raise InputError(f"{path}: some of its times are missing; download it again")
    if " since " not in _said(clock, "units"):  # ERA5's monthly means have dates like 20240101
        days, which = np.unique(numbers, return_inverse=True)
        return np.array([datetime.strptime(f"{d:.0f}Z", "%Y%m%d%z").timestamp() for d in days])[
            which
        ]
    calendar = getattr(clock, "calendar", "standard")
    if str(calendar).lower() not in _REAL_CALENDARS:
        raise InputError(
            f"{path}: its calendar is {calendar!r:.30}, whose dates are not the real ones; "
            "convert it to the standard calendar"
        )
    two: Any = netCDF4.num2date(numbers[0] + np.arange(2), clock.units, calendar, False, True)
    start, unit_s = datetime.fromisoformat(f"{two[0]}Z"), (two[1] - two[0]).total_seconds()
    return np.asarray(start.timestamp() + ((numbers - numbers[0]) * unit_s).round(3))


def _means(dataset: Any, cover: Any, clock: Any, time_s: Floats) -> Means | None:
    said = _said(cover, "GRIB_stream", "GRIB_stepType", "long_name") + " "
    said += _said(dataset, "frequency", "title")
    dated = clock.name == "date" and on_firsts(time_s)
    if dated or _MONTHLY.search(said):
        return "monthly"
    averaged = re.search(r"time: *mean", _said(cover, "cell_methods"))
    return daily_means(Times.in_utc(time_s), bool(averaged))


def _full(cover: Any, values: Floats, named: CloudColumns, path: Path) -> int:
    """Return what an overcast sky reads. A unit that is named alone may be for another file."""
    units = _said(cover, "units")
    stated = 1 if units == "1" else stated_full(units)
    fractions = not (values > 1.001).any()
    meant = key_of(named.cover) == key_of(cover.name) if named.cover else not (stated or fractions)
    if named.unit and meant:
        return headings.UNITS[named.unit]
    if stated:
        warn_of_small(values.ravel(), stated, path)
    return stated or (1 if fractions else evident_full(values.ravel(), path))


def _nearest_point(
    variables: dict[str, Any], cover: Any, clock: Any, near: Place | None, path: Path
) -> tuple[Place | None, dict[str, int]]:
    """Return the point nearest `near`, and its index along each dimension of space."""
    keys = [headings.first(axis, variables) for axis in (headings.LATITUDE, headings.LONGITUDE)]
    if not all(keys):
        return None, {}
    axes = [variables[key] for key in keys]
    north, east = (_read(axis, {}, path) for axis in axes)
    space = [name for axis in axes for name in axis.dimensions]
    if north.size == east.size == 1:
        return place_of(str(north.item()), str(east.item())), {}
    if near is None or not {*space} <= {*cover.dimensions} - {*clock.dimensions}:
        raise InputError(
            f"{path}: holds several places; on a grid of latitude and longitude, choose one "
            'like cloud_station = "47.0,15.5" (--station on the command line)'
        )
    if axes[0].dimensions == axes[1].dimensions:  # a list of points, or a projected grid
        row = column = np.nanargmin(distances_km(near, north, east))
    else:
        row = np.nanargmin(np.abs(north - near.latitude_deg))
        column = np.nanargmin(np.abs((east - near.longitude_deg + 180) % 360 - 180))
    indices = (*np.unravel_index(row, north.shape), *np.unravel_index(column, east.shape))
    place = place_of(str(north.flat[row]), str(east.flat[column]))
    if place is None:
        raise InputError(f"{path}: its latitudes and longitudes are not in degrees")
    return place, dict(zip(space, map(int, indices), strict=True))


def _at_point(cover: Any, clock: Any, chosen: dict[str, int], path: Path) -> Floats:
    """Return a point's values as [time, member], with NaN where missing."""
    sizes = dict(zip(cover.dimensions, cover.shape, strict=True))
    left = [name for name in sizes if name not in chosen]
    along = [name for name in clock.dimensions if sizes[name] > 1][:1]
    if odd := [n for n in left if sizes[n] > 1 and n not in (*along, *_MEMBERS, headings.VERSION)]:
        raise InputError(f"{path}: its cover also varies with {odd[0]}; download only one of those")
    if not all(cover.shape):
        raise InputError(f"{path}: its cover is empty; download it again")
    count = math.prod(clock.shape)
    values = _read(cover, chosen, path).round(6)
    if headings.VERSION in left:
        values = np.fmax.reduce(values, axis=left.index(headings.VERSION), keepdims=True)
    return (
        np.moveaxis(values, left.index(along[0]), 0).reshape(count, -1)
        if along
        else values.reshape(1, -1)
    )


def _read(variable: Any, chosen: dict[str, int], path: Path) -> Floats:
    """Return a variable at the chosen indices, with NaN where missing, unless it is too costly.

    A small file may declare any size, and a whole chunk is unpacked for each value taken from it.
    """
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    left = {name: size for name, size in sizes.items() if name not in chosen}
    chunking = variable.chunking()
    chunk = dict(zip(sizes, chunking, strict=True)) if isinstance(chunking, list) else {}
    chunk_bytes = math.prod(chunk.values()) * np.dtype(variable.dtype).itemsize
    chunks = math.prod(math.ceil(size / chunk.get(name, size or 1)) for name, size in left.items())
    if (
        math.prod(left.values()) > limits.NETCDF_VALUES
        or chunk_bytes > limits.NETCDF_CHUNK_BYTES
        or chunks > limits.NETCDF_CHUNKS
        or chunks * chunk_bytes > limits.NETCDF_UNPACKED_BYTES
    ):
        raise InputError(f"{path}: its {variable.name} is too large; take fewer dates or places")
    longest = max(left, key=left.__getitem__, default="")
    stride = _BLOCK * chunk.get(longest, limits.NETCDF_VALUES)
    blocks = []
    for start in range(0, left.get(longest) or 1, stride):
        at: dict[str, Any] = {**chosen, longest: slice(start, start + stride)}
        block = variable[tuple(at.get(name, slice(None)) for name in sizes)]
        blocks.append(np.ma.filled(np.ma.asarray(block).astype(float), np.nan))
    return np.asarray(np.concatenate(blocks, list(left).index(longest)) if left else blocks[0])
