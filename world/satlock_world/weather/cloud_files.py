"""Files of cloud, told apart by content."""

from pathlib import Path

from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.files.reading import read_bytes, text_of
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.cloud_record import CloudRecord, Place, Sample
from satlock_world.weather.cover_csv import cover_csv
from satlock_world.weather.cover_json import cover_json
from satlock_world.weather.cover_netcdf import MARKS, cover_netcdf
from satlock_world.weather.metar_reader import metar_json, metar_sheet, raw_metars
from satlock_world.weather.sites import as_place, of_site


def read_clouds(path: Path, settings: WeatherSettings, station: str | None = None) -> CloudRecord:
    """`station` chooses one from a file of many, by name or like `47.0,15.5`."""
    samples = read_samples(path, settings, as_place(station))
    return CloudRecord.of(of_site(samples, station, None, path), str(path))


def read_samples(path: Path, settings: WeatherSettings, near: Place | None) -> list[Sample]:
    """Those of every site, except that a NetCDF grid gives only the point `near`."""
    data = read_bytes(path, limits.DATA_FILE_BYTES)
    if data.startswith(MARKS):
        return cover_netcdf(data, path, settings, near)
    text = text_of(data, path)
    for reader in (metar_json, cover_json, metar_sheet, cover_csv, raw_metars):
        if (samples := reader(text, path, settings)) is not None:
            return samples
    raise InputError(
        f"{path}: not a cloud record; give Open-Meteo JSON or CSV, METAR, "
        "or a CSV with the columns time and cover, or name others with columns under [weather] "
        "(--time-column and --cover-column on the command line)"
    )
