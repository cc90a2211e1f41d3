"""ERA5's total cloud cover from NetCDF, at one point of its grid."""

from pathlib import Path
from typing import Any

import numpy as np

from satlock_core.errors import InputError
from satlock_world.parsing.json_tables import records_sheet
from satlock_world.scenario.schema import CloudColumns, WeatherSettings
from satlock_world.weather import headings
from satlock_world.weather.cloud_record import Place, Sample
from satlock_world.weather.cover_table import SiteHeader, table_samples

MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_MEMBERS = "number"
_VERSIONS = "expver"  # final and preliminary data, each masked where the other is given
_MOST_VALUES = 5_000_000


def cover_netcdf(
    data: bytes, path: Path, settings: WeatherSettings, near: Place | None
) -> list[Sample]:
    try:
        import netCDF4
    except ModuleNotFoundError:
        raise InputError(
            f"{path}: NetCDF needs the 'netcdf' extra; "
            "in SATLOCK's folder, run: pip install '.[netcdf]'"
        ) from None
    named = settings.columns or CloudColumns()
    try:
        # From memory, because on disk the missing end of a classic file would read as zeros.
        with netCDF4.Dataset("cloud", memory=data) as dataset:
            cover = _cover_variable(dataset.variables, named.cover, path)
            for variable in dataset.variables.values():
                if variable.size and variable.ndim:
                    variable[(-1,) * variable.ndim]  # fails if the file was cut short
            clock = dataset[headings.first(headings.ANY_TIME, cover.dimensions)]
            place, values = _at_point(dataset, cover, clock.name, near, path)
            calendar = getattr(clock, "calendar", "standard")
            times: Any = netCDF4.num2date(clock[:], clock.units, calendar, False, True)
            name, percent = cover.name, getattr(cover, "units", "") == "%"
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, AttributeError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: not readable as cloud over time in NetCDF ({error})") from None
    unit = named.unit if name == named.cover else None
    unit = unit or ("percent" if percent else "fraction")
    keys = [f"cloud_cover_member{member}" for member in range(values.shape[1])]
    records = [
        {"time": f"{time.isoformat()}Z", **dict(zip(keys, row, strict=True))}
        for time, row in zip(np.ravel(times), values.round(6).tolist(), strict=True)
    ]
    columns = CloudColumns(cover=keys[0] if len(keys) == 1 else None, unit=unit)
    sheet = records_sheet(records, path)
    return table_samples(
        sheet, path, settings.changed(columns=columns), {"": SiteHeader(place=place)}
    )


def _cover_variable(variables: dict[str, Any], name: str | None, path: Path) -> Any:
    if name not in variables and not (name := headings.first(headings.COVER, variables)):
        raise InputError(
            f"{path}: has no total cloud cover (tcc) among {', '.join(variables):.300}; "
            "name it with columns.cover under [weather] (--cover-column on the command line)"
        )
    return variables[str(name)]


def _at_point(
    dataset: Any, cover: Any, time: str, near: Place | None, path: Path
) -> tuple[Place | None, Any]:
    """Return the nearest grid point, and its values [time, member] with NaN where missing."""
    chosen: dict[str, int] = {}
    found = []
    for axis, pattern in enumerate((headings.LATITUDE, headings.LONGITUDE)):
        if not (name := headings.first(pattern, dataset.variables)):
            continue
        degrees = np.ravel(dataset[name][:])
        if len(degrees) > 1 and (near is None or name not in cover.dimensions):
            raise InputError(
                f"{path}: holds several places; on a grid of latitude and longitude, choose one "
                'like cloud_station = "47.0,15.5" (--station on the command line)'
            )
        chosen[name] = int(np.abs((degrees - near[axis] + 180) % 360 - 180).argmin()) if near else 0
        found.append(float(degrees[chosen[name]]))
    left = {
        n: size for n, size in zip(cover.dimensions, cover.shape, strict=True) if n not in chosen
    }
    if odd := [n for n, size in left.items() if size > 1 and n not in (time, _MEMBERS, _VERSIONS)]:
        raise InputError(f"{path}: its cover also varies with {odd[0]}; download only one of those")
    if np.prod(list(left.values()), dtype=float) > _MOST_VALUES:
        raise InputError(f"{path}: has over {_MOST_VALUES:,} values at a point; take fewer dates")
    values = cover[tuple(chosen.get(name, slice(None)) for name in cover.dimensions)]
    values = np.ma.filled(values.astype(float), np.nan)
    if _VERSIONS in left:
        values = np.fmax.reduce(values, axis=list(left).index(_VERSIONS), keepdims=True)
    values = np.moveaxis(values, list(left).index(time), 0).reshape(left[time], -1)
    return (Place(*found) if len(found) == 2 else None), values
