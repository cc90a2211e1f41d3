"""Cloud cover in JSON: Open-Meteo's replies, met.no's, and lists of records."""

import json
from pathlib import Path
from typing import Any

from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_world.parsing.csv_tables import number
from satlock_world.parsing.json_tables import records_sheet
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.cloud_record import Place, Sample
from satlock_world.weather.cover_table import SiteHeader, table_samples
from satlock_world.weather.open_meteo import reply_samples


def cover_json(
    text: str, path: Path, settings: WeatherSettings, tally: Tally
) -> list[Sample] | None:
    if text.lstrip()[0] not in "[{":
        return None
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({error}); download it again") from None
    try:
        samples = _samples(document, path, settings)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError, OverflowError, RecursionError):
        samples = []  # some other shape
    if not samples:
        raise InputError(
            f"{path}: has no matching lists of times and cloud cover; "
            "ask Open-Meteo for hourly=cloud_cover"
        )
    return samples


def _samples(document: Any, path: Path, settings: WeatherSettings) -> list[Sample]:
    if isinstance(document, dict) and "geometry" in document:  # met.no
        east, north = (
            number(str(one), str(path)) for one in document["geometry"]["coordinates"][:2]
        )
        sheet = records_sheet(document["properties"]["timeseries"], path)
        return table_samples(sheet, path, settings, {"": SiteHeader(place=Place(north, east))})
    records = document if isinstance(document, list) else [document]
    return reply_samples(records, path, settings) or table_samples(
        records_sheet(records, path), path, settings, {}
    )
