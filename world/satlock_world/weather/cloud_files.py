"""Cloud records: Open-Meteo, METAR and plain CSV, told apart by content."""

from pathlib import Path

from satlock_core import limits
from satlock_core.errors import InputError, suggest
from satlock_core.files.reading import read_text
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.cloud_record import PERSISTENCE_STEP_S, CloudRecord, Sample
from satlock_world.weather.cover_reader import cover_sheet, open_meteo_json
from satlock_world.weather.metar_reader import metar_sheet, raw_metars

__all__ = ["PERSISTENCE_STEP_S", "CloudRecord", "read_clouds"]


def read_clouds(path: Path, settings: WeatherSettings, station: str | None = None) -> CloudRecord:
    """`station` chooses one from a file of many."""
    text = read_text(path, limits.DATA_FILE_BYTES)
    for reader in (open_meteo_json, metar_sheet, cover_sheet, raw_metars):
        if (samples := reader(text, path, settings)) is not None:
            return CloudRecord.of(_of_station(samples, station, path), str(path))
    raise InputError(
        f"{path}: not a cloud record; give Open-Meteo JSON or CSV, METAR, "
        "or a CSV with the columns time and cover"
    )


def _of_station(samples: list[Sample], station: str | None, path: Path) -> list[Sample]:
    names = sorted({sample.station for sample in samples} - {""})
    if station is None and len(names) > 1:
        raise InputError(
            f"{path}: holds {len(names)} stations ({', '.join(names[:30])}); "
            "choose one with cloud_station (--station on the command line)"
        )
    if station is None or not names:
        return samples
    # The Iowa Mesonet drops the K of codes in the United States.
    wanted = {station.upper(), station.upper().removeprefix("K"), f"K{station.upper()}"}
    if not (found := [name for name in names if name.upper() in wanted]):
        raise InputError(f"{path}: has no station {station!r}; {suggest(station, names)}")
    name = next((name for name in found if name.upper() == station.upper()), found[0])
    return [sample for sample in samples if sample.station == name]
