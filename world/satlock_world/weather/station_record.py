"""The part of a file of cloud that belongs to a scenario's station."""

import warnings
from pathlib import Path

from satlock_core.errors import SatlockWarning
from satlock_world.scenario.schema import Station, WeatherSettings
from satlock_world.weather.cloud_files import read_samples
from satlock_world.weather.cloud_record import CloudRecord, Place
from satlock_world.weather.sites import (
    as_place,
    distance_km,
    in_words,
    matching_name,
    of_site,
    site_names,
)

_FAR_KM = 100.0  # beyond the nearest point of a one-degree grid


def station_record(path: Path, station: Station, settings: WeatherSettings) -> CloudRecord:
    here, choice = Place(station.latitude_deg, station.longitude_deg), station.cloud_station
    near = as_place(choice) or here
    samples = read_samples(path, settings, near)
    names = site_names(samples)
    if choice and len(names) == 1 and not matching_name(choice, names):
        others = {station.cloud_file, station.forecast_file} - {path}
        files = (read_samples(other, settings, near) for other in others if other)
        if any(matching_name(choice, site_names(file)) for file in files):
            choice = None  # it is meant for the station's other file
    record = CloudRecord.of(of_site(samples, choice, here, path), str(path))
    if record.place and (apart_km := distance_km(record.place, here)) > _FAR_KM:
        warnings.warn(
            f"{path}: is for {in_words(record.place)}, but the station {station.name} is at "
            f"{in_words(here)}, {apart_km:,.0f} km away; check the file and cloud_station",
            SatlockWarning,
            stacklevel=2,
        )
    return record
