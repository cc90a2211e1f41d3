"""METAR as the Iowa Mesonet and aviationweather.gov export it, or in a table like theirs."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime, tzinfo
from itertools import chain
from pathlib import Path

from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_world.parsing.csv_tables import Sheet, number
from satlock_world.parsing.dates import parse_zone, to_utc
from satlock_world.parsing.json_tables import JsonTable, Table
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.cloud_record import Sample
from satlock_world.weather.reports import metar
from satlock_world.weather.reports.observations import Observation, samples_of
from satlock_world.weather.reports.report_columns import station_places, table_moments, table_zone
from satlock_world.weather.reports.report_times import report_time, warn_if_far
from satlock_world.weather.reports.sky import CLASS_OKTAS, CLEAR_WORDS, NOT_UNDERSTOOD, Layer, Sky

_REPORT_KEYS = ("metar", "raw_text", "rawob", "raw", "report")
_LAYER_KEYS = [f"sky{part}{layer}" for layer in "1234" for part in "cl"]
_MISSING = {"", "M", "NULL", "NA", "NAN", "NONE", "///"}


def is_metar_table(keys: Collection[str]) -> bool:
    return any(key in keys for key in (*_REPORT_KEYS, "skyc1"))


def metar_table(
    table: Table, path: Path, settings: WeatherSettings, tally: Tally, *, placed: bool = False
) -> list[Sample] | None:
    """Read each row's report, or else its columns of layers. Return None if no row has either."""
    texts = zip(*(table.column(key) for key in _REPORT_KEYS if key in table.headings), strict=True)
    heights = bool(settings.ignore_cloud_above_ft)
    reports = [metar.decode(next(filter(None, cells), ""), heights) for cells in texts]
    if not any(reports) and "skyc1" not in table.headings:
        return None
    reports = reports or [None] * len(table.places)
    # The column may be local, or when the report was logged. The report itself is in UTC.
    moments = table_moments(table, settings, (report and report.own for report in reports))
    stations, where = table.column("station"), table.places.__getitem__
    labels: dict[str, str] = {}  # one for each airport, however later rows spell it
    observations: list[Observation] = []
    for row, report in enumerate(reports):
        if report and report.is_taf:
            raise metar.taf_error(where(row))
        if report:
            stations[row] = labels.setdefault(report.airport, stations[row] or report.airport)
            time = report_time(report.own, moments[row].date(), where, row)
            observations.append((stations[row], time, report.sky, row))
    warn_if_far(((time, moments[row].date()) for _, time, _, row in observations), path)
    if others := [row for row, report in enumerate(reports) if not report]:
        observations += _from_columns(table, others, moments, path, settings, tally)
    places = station_places(table, stations) if placed else None
    del reports, moments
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
    rows: Sequence[int],
    moments: Sequence[datetime],
    path: Path,
    settings: WeatherSettings,
    tally: Tally,
) -> Iterator[Observation]:
    """Yield what the rows that have no report say in the Iowa Mesonet's columns of layers."""
    stations, columns = table.column("station"), [table.column(key) for key in _LAYER_KEYS]
    skies: dict[tuple[str, ...], Sky] = {}
    by_station = defaultdict(list)
    zone = _zone(table, path, settings)
    for row in rows:
        if (cells := tuple([column[row] for column in columns])) not in skies:
            skies[cells] = _column_sky(cells, table.places[row])
        sky = skies[cells]
        if sky.oktas() is None and not (stations[row] and (zone or moments[row].tzinfo)):
            tally.lose("no report", table.places[row])
        else:
            by_station[stations[row]].append((row, sky))
    for station, found in by_station.items():
        times = to_utc([moments[row] for row, _ in found], zone, path)
        yield from ((station, t, sky, row) for t, (row, sky) in zip(times, found, strict=True))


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
    above = table.preamble if isinstance(table, Sheet) else []
    if stated := re.search(r"Time Zone ++-> ++([\w/+-]+)", " ".join(chain.from_iterable(above))):
        return parse_zone(stated[1], str(path))
    return table_zone(table, settings)
