"""Files of cloud are told apart by their content, and read for one station's part."""

from functools import partial
from pathlib import Path

from satlock_core import limits
from satlock_core.errors import InputError, warn
from satlock_core.files.reading import read_with, text_of
from satlock_core.files.tally import Tally
from satlock_world.scenario.schema import Station, WeatherSettings
from satlock_world.weather.cloud_record import CloudRecord, Place, Series
from satlock_world.weather.cover_csv import cover_csv
from satlock_world.weather.cover_epw import cover_epw
from satlock_world.weather.cover_json import cover_json
from satlock_world.weather.cover_netcdf import MARKS, cover_netcdf
from satlock_world.weather.reports.isd import isd_lite, isd_records
from satlock_world.weather.reports.metar_logs import metar_log
from satlock_world.weather.reports.report_tables import report_csv, report_json
from satlock_world.weather.sites import (
    as_place,
    distances_km,
    in_words,
    matching_name,
    of_site,
    site_names,
)

_FAR_KM = 100.0  # beyond the nearest point of a one-degree grid
# Each declines what is not its own. Raw reports may stand in any text, so they come last.
_TEXT_READERS = (
    *(report_json, cover_json, isd_records, isd_lite),
    *(report_csv, cover_epw, cover_csv, metar_log),
)


def read_clouds(path: Path, settings: WeatherSettings, station: str | None = None) -> CloudRecord:
    """Read a cloud record. `station` chooses among many, by name or like `47.0,15.5`."""
    samples, tally = read_samples(path, settings, as_place(station))
    record = CloudRecord.of(of_site(samples, station, None, path, tally), str(path), tally)
    _warn_if_far(record, {"the place asked for is": as_place(station)})
    return record


def read_samples(
    path: Path, settings: WeatherSettings, near: Place | None
) -> tuple[list[Series], Tally]:
    """Return the samples of every site, and a tally of the rows that gave no sample.

    A NetCDF grid gives only the point `near`.
    """
    parse = partial(_parse, settings=settings, near=near)
    return read_with(parse, path, limits.DATA_FILE_BYTES)


def _parse(
    data: bytes, path: Path, settings: WeatherSettings, near: Place | None
) -> tuple[list[Series], Tally]:
    if data.startswith(MARKS):
        return cover_netcdf(data, path, settings, near), Tally(path)
    text = text_of(data, path)
    if text.count("\n") > limits.CLOUD_LINES:
        raise InputError(
            f"{path}: has over {limits.CLOUD_LINES:,} lines; take fewer dates or places"
        )
    for reader in _TEXT_READERS:
        tally = Tally(path)  # a reader that declines the file leaves no counts behind
        if (samples := reader(text, path, settings, tally)) is not None:
            return samples, tally
    raise InputError(
        f"{path}: not a cloud record; give Open-Meteo JSON or CSV, NetCDF, EPW, METAR, NOAA's ISD "
        "or LCD, or a table with the columns time and cover, or name others with columns under "
        "[weather] (--time-column and --cover-column on the command line)"
    )


def station_record(path: Path, station: Station, settings: WeatherSettings) -> CloudRecord:
    here, choice = Place(station.latitude_deg, station.longitude_deg), station.cloud_station
    near = as_place(choice) or here
    samples, tally = read_samples(path, settings, near)
    names = site_names(samples)
    if choice and len(names) == 1 and not matching_name(choice, names):
        others = {station.cloud_file, station.forecast_file} - {path}
        files = (read_samples(other, settings, near)[0] for other in others if other)
        if any(matching_name(choice, site_names(file)) for file in files):
            choice = None  # it is meant for the station's other file
    record = CloudRecord.of(of_site(samples, choice, here, path, tally), str(path), tally)
    _warn_if_far(record, {f"the station {station.name} is at": here, "cloud_station is": near})
    return record


def _warn_if_far(record: CloudRecord, wanted: dict[str, Place | None]) -> None:
    """Warn of the first wanted place that is far from the record's. Each has its words as key."""
    for words, place in wanted.items():
        if record.place and place and (apart_km := distances_km(place, *record.place)) > _FAR_KM:
            warn(
                f"{record.source}: is for {in_words(record.place)}, but {words} {in_words(place)}, "
                f"{apart_km:,.0f} km away; check the file and cloud_station (--station on the "
                "command line), whose latitude comes first"
            )
            return
