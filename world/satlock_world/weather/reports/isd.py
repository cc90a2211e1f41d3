"""NOAA's Integrated Surface Database (ISD): its CSV, its fixed-width records, and ISD-Lite.

Times are in UTC in all three.
"""

import re
from collections.abc import Callable, Collection, Iterator
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

from satlock_core.errors import warn
from satlock_core.files.tally import Tally
from satlock_world.parsing.dates import YEARS
from satlock_world.parsing.json_tables import Table
from satlock_world.parsing.times import to_utc
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.cloud_record import Place
from satlock_world.weather.reports.isd_sky import ONLY_A_CEILING, Section, coded_sky
from satlock_world.weather.reports.noaa_codes import (
    A_SUMMARY,
    OKTAS,
    SUMMARIES,
    remarked_report,
    row_sky,
)
from satlock_world.weather.reports.observations import Observation, check_run, samples_of
from satlock_world.weather.reports.report_columns import (
    row_stations,
    station_places,
    table_times,
    table_zone,
    time_keys,
)
from satlock_world.weather.reports.sky import NOT_UNDERSTOOD, Sky
from satlock_world.weather.samples import Series
from satlock_world.weather.sites import place_of

_AMOUNT_KEYS = ("gf1", *(f"{kind}{layer}" for kind in ("ga", "gd") for layer in "123456"))
_TITLE_CHARACTERS = 20_000  # within which the first record must start
_RECORD = re.compile(
    r"^[ \t\"]{0,8}\d{4}(?P<station>\w{6}\d{5})(?P<time>\d{12}).(?P<north>[+-]\d{5})"
    r"(?P<east>[+-]\d{6})(?P<kind>.{5})[+-]\d{4}.{19}(?P<ceiling>\d{5}...).{27}",
    re.ASCII | re.MULTILINE,
)
# No other field among a record's additions starts like these.
_SECTION = re.compile(r"(G[AD][1-6]|GF1)(\d\w{2,3}[+-]\d{5}\w|[\w-]{17}|)", re.ASCII)
_MANY_DIGITS = re.compile(r"\d{12}|^\W*+\d{4} \d\d ")
_PAST_ADDITIONS = re.compile(r"REM|EQD|QNN")
_LITE = re.compile(
    r"^[ \t]{0,8}((?:19|20)\d\d)[ \t]++([01]\d)[ \t]++([0-3]\d)[ \t]++([0-2]\d)"
    r"(?:[ \t]++-?\d{1,5}){5}[ \t]++(-9999|1?\d)(?:[ \t]++-?\d{1,5}){2}[ \t]*+$",
    re.ASCII | re.MULTILINE,
)
_LITE_SKIES = {str(int(code)): Sky(total_oktas=oktas) for code, oktas in OKTAS.items()}
_LITE_MISSING = Sky(
    why_none="no total cover, which ISD-Lite often lacks just when there is cloud; use the full ISD"
)
_GARBLED = Sky((NOT_UNDERSTOOD,))
_NO_CEILING = Sky(total_oktas=2)  # the middle of what an unlimited ceiling allows


def is_isd_table(keys: Collection[str]) -> bool:
    return any(key in keys for key in ("gf1", "ga1", "gd1")) or (
        "cig" in keys and any(key in keys for key in ("wnd", "report_type", "rem"))
    )


def isd_table(table: Table, path: Path, settings: WeatherSettings, tally: Tally) -> list[Series]:
    keys = [key for key in ("cig", *_AMOUNT_KEYS) if key in table.headings]
    names = tuple(map(str.upper, keys))
    stations, remarks = row_stations(table), table.column("rem")
    reports = [remarked_report(text) for text in remarks]
    times = table_times(table, settings, (report and report.own for report in reports))
    # Only under NOAA's own heading are the times sure to be as NOAA gave them.
    as_given = time_keys(table.headings, settings) == ["date"]
    times_s = to_utc(times, UTC if as_given else table_zone(table, settings), path).tolist()
    cells = zip(*map(table.column, keys), strict=True)
    observations = []
    for row, (kind, sections) in enumerate(zip(table.column("report_type"), cells, strict=True)):
        if kind.upper() in SUMMARIES:
            tally.skip(A_SUMMARY, table.places[row])
        else:
            sky = row_sky(_cells_sky(names, sections), reports[row], remarks[row])
            observations.append((stations[row], times_s[row], sky, row))
    places = station_places(table, stations, path)
    return _samples(observations, table.places.__getitem__, path, settings, tally, places)


@lru_cache(maxsize=1 << 14)
def _cells_sky(names: tuple[str, ...], cells: tuple[str, ...]) -> Sky:
    sections: list[Section] = []
    for name, cell in zip(names, cells, strict=True):
        if any(map(str.isdigit, cell)):
            first, *rest = re.split(r"[,;\t| ]+", cell.upper())
            if name == "GF1" and 0 < len(rest) < 12 and not len(first) == len(rest[0]) == 2:
                return _GARBLED  # another section, as when files with different columns are joined
            sections.append((name, first.zfill(2 * (name == "GF1")) + "".join(rest)))
    return coded_sky(tuple(sections))


def isd_records(
    text: str, path: Path, settings: WeatherSettings, tally: Tally
) -> list[Series] | None:
    """Read the fixed-width form, in which sections are named and follow 105 fixed characters."""
    if not _RECORD.search(text, 0, _TITLE_CHARACTERS):
        return None
    observations = []
    stations: dict[str, re.Match[str]] = {}
    for number, record in _matches(_RECORD, text, path, tally):
        if record["kind"].strip() in SUMMARIES:
            tally.skip(A_SUMMARY, f"line {number}")
        elif (time_s := _time_s(record["time"], number, tally)) is not None:
            station = stations.setdefault(record["station"], record)["station"]
            observations.append((station, time_s, _record_sky(record), number))
    places = {
        station: place_of(*(str(int(first[key]) / 1000) for key in ("north", "east")))
        for station, first in stations.items()
    }
    return _samples(observations, "line {}".format, path, settings, tally, places)


def _record_sky(record: re.Match[str]) -> Sky:
    line, start = record.string, record.end()
    past = _PAST_ADDITIONS.search(line, start)
    end = past.start() if past else len(line)
    remarks = line[end:].partition("EQD")[0]
    sections = _SECTION.findall(line, start, end)
    if len(sections) > len(_AMOUNT_KEYS):
        return _GARBLED
    coded = coded_sky((("CIG", record["ceiling"]), *sections))
    return row_sky(coded, remarked_report(remarks), remarks)


def isd_lite(text: str, path: Path, settings: WeatherSettings, tally: Tally) -> list[Series] | None:
    """Read ISD-Lite, whose lines are twelve numbers: the time, and the total cover as the tenth."""
    start = text[:_TITLE_CHARACTERS]
    # It has no header, and other tables of numbers do not mark missing values like this.
    if not (_LITE.match(start.lstrip("\n")) and "-9999" in start):
        return None
    observations = [
        ("", time_s, _LITE_SKIES.get(line[5], _LITE_MISSING), number)
        for number, line in _matches(_LITE, text, path, tally)
        if (time_s := _time_s("".join(line.group(1, 2, 3, 4)) + "00", number, tally)) is not None
    ]
    return samples_of(observations, "line {}".format, path, settings, tally)


def _matches(
    layout: re.Pattern[str], text: str, path: Path, tally: Tally
) -> Iterator[tuple[int, re.Match[str]]]:
    """Yield the number and the fields of each line that has the layout, and count the others."""
    latest = 0
    for number, line in enumerate(text.split("\n"), 1):
        if found := layout.match(line):
            yield (latest := number), found
            continue
        check_run(number, latest, path)
        if _MANY_DIGITS.search(line):
            tally.lose("not a whole record", f"line {number}")
        elif line.strip():
            tally.skip("not a record", f"line {number}")


def _time_s(digits: str, line: int, tally: Tally) -> float | None:
    try:
        time = datetime.fromisoformat(f"{digits[:8]}T{digits[8:]}Z")
    except ValueError:
        time = None
    if time is None or time.year not in YEARS:
        tally.lose("no such time", f"line {line}")
        return None
    return time.timestamp()


def _samples(
    observations: list[Observation],
    where: Callable[[int], str],
    path: Path,
    settings: WeatherSettings,
    tally: Tally,
    places: dict[str, Place | None],
) -> list[Series]:
    """Return the samples. An unlimited ceiling counts only in a file that has nothing better."""
    skies = {sky for _, _, sky, _ in observations}
    unlimited = {sky for sky in skies if sky.why_none == ONLY_A_CEILING}
    if unlimited and {sky.from_ceiling for sky in skies if sky.oktas() is not None} == {True}:
        warn(
            f"{path}: gives ceilings but no amounts of cloud, so thin cloud counts as clear; "
            "download it with GA1 to GA6, GD1 to GD6, GF1 and REM"
        )
        observations = [
            (station, time_s, _NO_CEILING if sky in unlimited else sky, row)
            for station, time_s, sky, row in observations
        ]
    return samples_of(observations, where, path, settings, tally, places, merged=True)
