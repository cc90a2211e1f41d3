"""Files of cloud are told apart by their content, and read for one station's part."""

import re
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from pathlib import Path

from satlock_core import limits
from satlock_core.errors import InputError, warn
from satlock_core.files.reading import read_with, text_of
from satlock_core.files.tally import Tally
from satlock_world.parsing.csv_tables import read_sheet
from satlock_world.parsing.sheet import key_of
from satlock_world.scenario.schema import CloudColumns, Station, WeatherSettings
from satlock_world.weather.cloud_record import CloudRecord, Place
from satlock_world.weather.cover_columns import cover_keys
from satlock_world.weather.cover_csv import cover_csv
from satlock_world.weather.cover_epw import cover_epw
from satlock_world.weather.cover_json import cover_json
from satlock_world.weather.cover_netcdf import MARKS, cover_netcdf
from satlock_world.weather.reports.isd import isd_lite, isd_records
from satlock_world.weather.reports.metar_logs import metar_log
from satlock_world.weather.reports.report_tables import report_csv, report_json
from satlock_world.weather.samples import Series, record_of
from satlock_world.weather.sites import (
    FAR_KM,
    as_place,
    distances_km,
    in_words,
    matching_name,
    of_site,
    site_names,
)
from satlock_world.weather.time_columns import time_keys

_FIRST_CELL = re.compile(r"^(?!#)\W*([^\W\d][\w ]*)", re.MULTILINE)
# Each declines what is not its own. Raw reports may stand in any text, so they come last.
_TEXT_READERS = (
    *(report_json, cover_json, isd_records, isd_lite),
    *(report_csv, cover_epw, cover_csv, metar_log),
)


def read_clouds(
    path: Path, settings: WeatherSettings, station: str | None = None, here: Place | None = None
) -> CloudRecord:
    """Read a cloud record. `station` chooses among many, by name or like `47.0,15.5`.

    Without it, the place nearest `here` is chosen.
    """
    near = as_place(station) or here
    samples, tally = read_samples(path, settings, near)
    names, places = site_names(samples), {part.place for part in samples}
    if station and not names and not as_place(station):
        warn(f"{path}: names no station, so it is read whether or not it is for {station!r}")
    if here and not station and all(places) and len(places) == len(names):
        station = f"{here.latitude_deg:f},{here.longitude_deg:f}"
    record = record_of(of_site(samples, station, None, path, tally), str(path), tally)
    _warn_if_far(record, {"the place asked for is": near, "the place given is": here})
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
        try:
            if (samples := reader(text, path, settings, tally)) is not None:
                return samples, tally
        except InputError as error:
            raise _explained(error, text, path) from None
    raise InputError(
        f"{path}: not a cloud record{_lack(text, path, settings.columns or CloudColumns())}; give "
        "Open-Meteo JSON or CSV, NetCDF, EPW, METAR, NOAA's ISD or LCD, or a table with the "
        "columns time and cover, or name others with columns under [weather] (--time-column and "
        "--cover-column on the command line)"
    )


def _explained(error: InputError, text: str, path: Path) -> InputError:
    """Return a line's error with its cause, if a second download starts or the file ends there."""
    if not (found := re.match(rf"{re.escape(str(path))}, line (\d+):", str(error))):
        return error
    number = int(found[1])
    line, *rest = text.split("\n", number)[number - 1 :]
    first, own = _FIRST_CELL.search(text, 0, 20_000), _FIRST_CELL.match(line)
    later = first and text.count("\n", 0, first.end()) + 1 < number
    if later and first and own and first[1] == own[1] and not re.search(r"\d{4}", line):
        return InputError(
            f"{found[0]} a second download starts here; join downloads only if they have the same "
            "place, time zone and columns, and keep only the first one's header"
        )
    return error if rest else InputError(f"{error}; or the file is cut short, as it ends there")


def _lack(text: str, path: Path, named: CloudColumns) -> str:
    """Return what a table lacks that has only its time or only its cover, as a clause."""
    cover, times = key_of(named.cover or ""), {*map(key_of, named.time)}

    def has_cover(keys: Collection[str]) -> bool:
        return bool((cover and cover in keys) or cover_keys(keys, open_meteo=False))

    def has_either(keys: Collection[str]) -> bool:
        return bool(has_cover(keys) or time_keys(keys) or times & {*keys})

    start = "\n".join(text[:20_000].split("\n", 100)[:-1])
    with suppress(InputError):
        # JSON under a line of other text would pass for a row of headings.
        if '":' not in start and (sheet := read_sheet(start, path, has_either)):
            lacked = "time" if has_cover(sheet.headings) else "total cover"
            return f", as it has no {lacked} among {', '.join(sheet.headings.values()):.300}"
    return ""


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
    record = record_of(of_site(samples, choice, here, path, tally), str(path), tally)
    _warn_if_far(record, {f"the station {station.name} is at": here, "cloud_station is": near})
    return record


def _warn_if_far(record: CloudRecord, wanted: dict[str, Place | None]) -> None:
    """Warn of the first wanted place that is far from the record's. Each has its words as key."""
    for words, place in wanted.items():
        if record.place and place and (apart_km := distances_km(place, *record.place)) > FAR_KM:
            warn(
                f"{record.source}: is for {in_words(record.place)}, but {words} {in_words(place)}, "
                f"{apart_km:,.0f} km away; check the file and cloud_station (--station on the "
                "command line), whose latitude comes first"
            )
            return
