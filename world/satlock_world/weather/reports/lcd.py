"""NOAA's Local Climatological Data (LCD), versions 1 and 2.

A sky is written like `SCT:04 60 OVC:08 85`: each layer's class, its oktas and its base. Bases are
in hundreds of feet, or with decimals in hundreds of metres. Times are local and standard all year.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from datetime import UTC, timedelta, timezone, tzinfo
from functools import lru_cache
from pathlib import Path

import numpy as np

from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_world.parsing.dates import in_standard_time
from satlock_world.parsing.json_tables import Table
from satlock_world.parsing.quantities import FOOT_M
from satlock_world.parsing.times import Times, to_utc
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.reports.noaa_codes import (
    A_SUMMARY,
    OBSCURED,
    OKTAS,
    PARTLY_OBSCURED,
    SUMMARIES,
    remarked_report,
    row_sky,
)
from satlock_world.weather.reports.observations import samples_of
from satlock_world.weather.reports.report_columns import row_stations, station_places, table_times
from satlock_world.weather.reports.report_times import report_time_s
from satlock_world.weather.reports.sky import (
    CLASS_OKTAS,
    CLEAR_WORDS,
    NO_AMOUNT,
    NOT_UNDERSTOOD,
    SUSPECT,
    Layer,
    Sky,
)
from satlock_world.weather.samples import Series
from satlock_world.weather.time_columns import chosen_zone

_SKY_KEYS = ("hourlyskyconditions", "hourly_sky_conditions")
_KIND_KEYS = ("report_type", "reporttype", "reporttpye")  # the last is NOAA's own slip
_LONGEST_SKY = 200
_MISSING = {"", "M", "NA", "N/A", "NAN", "NULL", "NONE"}
# An S after a value marks it as suspect.
_BASE = r"\d{1,5}(?:[.,]\d+)?S?(?![^ ])"
_LAYER = re.compile(
    rf"(?P<word>[A-Z]+|10(?=:))(?::(?P<code>\d\d)(?P<suspect>S)?)?"
    rf"(?:[ -](?P<base>{_BASE})|(?![^ ]))"
    rf"|(?P<height>{_BASE})|\S+",
    re.ASCII,
)
_DECIMALS = re.compile(r"\d[.,]\d*[1-9]")
_ZONE_STEP = timedelta(minutes=15)


def is_lcd_table(keys: Collection[str]) -> bool:
    return any(key in keys for key in _SKY_KEYS)


def lcd_table(table: Table, path: Path, settings: WeatherSettings, tally: Tally) -> list[Series]:
    cells, kinds = (
        table.column(next((key for key in keys if key in table.headings), ""))
        for keys in (_SKY_KEYS, _KIND_KEYS)
    )
    stations, remarks = row_stations(table), table.column("rem")
    reports = [remarked_report(text) for text in remarks]
    times = table_times(table, settings, (report and report.own for report in reports))
    metric = any(map(_DECIMALS.search, set(cells)))
    where = table.places.__getitem__
    rows = defaultdict(list)
    for row, kind in enumerate(kinds):
        if kind.upper() in SUMMARIES:
            tally.skip(A_SUMMARY, where(row))
        else:
            rows[stations[row]].append(row)
    observations, dates = [], times.dates()
    for station, own_rows in rows.items():
        stated = {
            row: report_time_s(report.own, dates[row], where, row)
            for row in own_rows
            if (report := reports[row])
        }
        times_s = stated | _other_times_s(own_rows, stated, times, path, settings)
        for row in own_rows:
            sky = row_sky(_cell_sky(cells[row], metric), reports[row], remarks[row])
            observations.append((station, times_s[row], sky, row))
    places = station_places(table, stations, path)
    return samples_of(observations, where, path, settings, tally, places, merged=True)


def _other_times_s(
    rows: Sequence[int],
    stated: dict[int, float],
    times: Times,
    path: Path,
    settings: WeatherSettings,
) -> dict[int, float]:
    """Return the UTC times of a station's rows that hold no METAR, in the zone of those that do."""
    others = [row for row in rows if row not in stated]
    if not others:
        return {}
    ahead_s = times.written_s[list(stated)] - list(stated.values())
    steps = Counter(map(round, (ahead_s / _ZONE_STEP.total_seconds()).tolist()))
    zone: tzinfo
    if steps and abs(offset := steps.most_common(1)[0][0] * _ZONE_STEP) < timedelta(hours=15):
        zone = timezone(offset)
    elif named := chosen_zone(settings):
        zone = in_standard_time(named, times[others[:1]].dates()[0].year)
    elif np.isnan(times.offset_s[others]).any():
        raise InputError(
            f"{path}: its times are in the station's standard time zone, which it does not state; "
            'set timezone = "-06:00" or the like under [weather] (--timezone=-06:00 on the '
            "command line), or download it with the column REM"
        )
    else:
        zone = UTC
    return dict(zip(others, to_utc(times[others], zone, path).tolist(), strict=True))


@lru_cache(maxsize=1 << 14)
def _cell_sky(cell: str, metric: bool) -> Sky:
    text = " ".join(cell.upper().split())
    if text in _MISSING:
        return Sky()
    if len(text) > _LONGEST_SKY:
        return Sky((NOT_UNDERSTOOD,))
    found = [*_LAYER.finditer(text)]
    return Sky.of_coded(
        [_layer(one, metric) for one in found],
        # A SYNOP's row often has only a height.
        stand_in=all(one["height"] for one in found)
        or any(one["code"] == PARTLY_OBSCURED for one in found),
    )


def _layer(found: re.Match[str], metric: bool) -> Layer:
    word, code, base_ft = found["word"], found["code"], None
    if (base := found["base"] or found["height"]) and not base.endswith("S"):
        base_ft = round(100 * float(base.replace(",", ".")) / (FOOT_M if metric else 1), -2)
    if found["suspect"]:
        layer = SUSPECT
    elif code in (OBSCURED, PARTLY_OBSCURED) or word == "VV":
        return Layer(OKTAS[OBSCURED], 0)
    elif word in CLEAR_WORDS:
        layer = Layer(0)
    elif word in CLASS_OKTAS or code in OKTAS:
        layer = Layer(CLASS_OKTAS.get(word) or OKTAS[code])
    else:
        layer = NO_AMOUNT if found["height"] else NOT_UNDERSTOOD
    return layer._replace(base_ft=base_ft)
