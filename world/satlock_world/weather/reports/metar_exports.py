"""METAR as the Iowa Mesonet and aviationweather.gov export it, or in a table like theirs."""

import re
from collections.abc import Collection, Iterable, Sequence
from datetime import tzinfo
from pathlib import Path

import numpy as np

from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_world.parsing.dates import parse_zone
from satlock_world.parsing.json_tables import JsonTable, Table
from satlock_world.parsing.quantities import number
from satlock_world.parsing.repeats import numbered
from satlock_world.parsing.times import Times, to_utc
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.reports import metar
from satlock_world.weather.reports.observations import Observation, samples_of
from satlock_world.weather.reports.report_columns import station_places, table_times, table_zone
from satlock_world.weather.reports.report_times import report_time_s, warn_if_far
from satlock_world.weather.reports.sky import CLASS_OKTAS, CLEAR_WORDS, NOT_UNDERSTOOD, Layer, Sky
from satlock_world.weather.samples import Series
from satlock_world.weather.time_columns import title_of

_REPORT_KEYS = ("metar", "raw_text", "rawob", "raw", "report")
_LAYER_KEYS = [f"sky{part}{layer}" for layer in "1234" for part in "cl"]
_MISSING = {"", "M", "NULL", "NA", "NAN", "NONE", "///"}


def is_metar_table(keys: Collection[str]) -> bool:
    return any(key in keys for key in (*_REPORT_KEYS, "skyc1"))


def metar_table(
    table: Table, path: Path, settings: WeatherSettings, tally: Tally, *, placed: bool = False
) -> list[Series] | None:
    """Read each row's report, or else its columns of layers. Return None if no row has either."""
    texts = zip(*(table.column(key) for key in _REPORT_KEYS if key in table.headings), strict=True)
    glossary = metar.Glossary(settings.ignore_cloud_above_ft, path)
    reports = [metar.decode(next(filter(None, cells), ""), glossary) for cells in texts]
    if not any(reports) and "skyc1" not in table.headings:
        return None
    reports = reports or [None] * len(table.places)
    # The column may be local, or when the report was logged. The report itself is in UTC.
    times = table_times(table, settings, (report and report.own for report in reports))
    stations, dates, where = table.column("station"), times.dates(), table.places.__getitem__
    labels: dict[str, str] = {}  # one for each airport, however later rows spell it
    observations: list[Observation] = []
    for row, report in enumerate(reports):
        if report and report.is_taf:
            raise metar.taf_error(where(row))
        if report:
            stations[row] = labels.setdefault(report.airport, stations[row] or report.airport)
            time_s = report_time_s(report.own, dates[row], where, row)
            observations.append((stations[row], time_s, report.sky, row))
    warn_if_far(((time_s, dates[row]) for _, time_s, _, row in observations), path)
    if others := [row for row, report in enumerate(reports) if not report]:
        observations += _from_columns(table, others, times, path, settings, tally)
    places = station_places(table, stations, path) if placed else None
    del reports, dates
    return samples_of(observations, where, path, settings, tally, places)


def reply_table(records: Table, path: Path) -> Table:
    """Return the columns that count in aviationweather.gov's JSON, plain or as GeoJSON."""
    keys = {key.removeprefix("properties_"): key for key in records.headings}
    texts, observed, issued, norths, easts = (
        records.column(keys.get(key, ""))
        for key in ("rawob", "obstime", "reporttime", "lat", "lon")
    )
    times = [one or other for one, other in zip(observed, issued, strict=True)]
    if not all(times):
        raise InputError(
            f"{path}: not a list of reports, each with rawOb and obsTime; download it again"
        )
    return JsonTable({"time": times, "rawob": texts, "lat": norths, "lon": easts}, path)


def _from_columns(
    table: Table,
    rows: list[int],
    times: Times,
    path: Path,
    settings: WeatherSettings,
    tally: Tally,
) -> Iterable[Observation]:
    """Return what the rows that have no report say in the Iowa Mesonet's columns of layers."""
    stations, columns = table.column("station"), [table.column(key) for key in _LAYER_KEYS]
    firsts, which = numbered(
        zip(*(map(column.__getitem__, rows) for column in columns), strict=True)
    )
    skies = [
        _column_sky([column[rows[first]] for column in columns], table.places[rows[first]])
        for first in firsts
    ]
    zone, every = _zone(table, path, settings), np.array(rows)
    placed = np.array(stations, object)[every].astype(bool)
    timed = bool(zone) | ~np.isnan(times.offset_s[every])
    kept = np.array([sky.oktas() is not None for sky in skies])[which] | placed & timed
    if len(lost := every[~kept]):
        tally.lose("no report", table.places[lost[0]], len(lost))
    rows = every[kept].tolist()
    stations = [stations[row] for row in rows]
    times_s = to_utc(times[rows], zone, path, numbered(stations)[1]).tolist()
    return zip(stations, times_s, map(skies.__getitem__, which[kept]), rows, strict=True)


def _column_sky(cells: Sequence[str], place: str) -> Sky:
    layers, clear = [], False
    for amount, feet in zip(map(str.upper, cells[::2]), cells[1::2], strict=True):
        base_ft = number(feet, place, large=True) if feet[:1].isdigit() else None
        if amount in CLEAR_WORDS:
            clear = True
        elif amount in CLASS_OKTAS:
            layers.append(Layer(CLASS_OKTAS[amount], 0 if amount == "VV" else base_ft))
        elif amount not in _MISSING or base_ft is not None:
            layers.append(NOT_UNDERSTOOD._replace(base_ft=base_ft))
    low_only = cells[0].upper() in ("NSC", "CAVOK")
    return Sky(tuple(layers), 0 if clear else None, low_cloud_only=low_only)


def _zone(table: Table, path: Path, settings: WeatherSettings) -> tzinfo | None:
    if stated := re.search(r"Time Zone ++-> ++([\w/+-]+)", title_of(table)):
        return parse_zone(stated[1], str(path))
    return table_zone(table, settings)
