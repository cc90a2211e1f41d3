"""Cloud cover from METAR: raw reports, a log of them, or an Iowa Mesonet export."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

from metar.Metar import Metar, ParserError

from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_world.parsing.csv_tables import Row, number, read_sheet
from satlock_world.parsing.dates import parse_moments, parse_zone, to_utc
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.cloud_record import Sample
from satlock_world.weather.sites import as_place

# The middle of each class, in eighths: FEW is 1 to 2, SCT 3 to 4 and BKN 5 to 7.
_OKTAS = {
    "SKC": 0,
    "CLR": 0,
    "NSC": 0,
    "NCD": 0,
    "FEW": 1.5,
    "SCT": 3.5,
    "BKN": 6,
    "OVC": 8,
    "VV": 8,
}
_HEAD = re.compile(r"\b([A-Z][A-Z0-9]{3}) +(?:COR +)?([0-3]\d)([0-2]\d)([0-5]\d)Z\b")
_NOT_OBSERVED = re.compile(
    r" (RMK|TEMPO|BECMG|NOSIG|INTER|PROB\d\d|(FM|TL|AT)\d{4,6}"
    r"|(BLACK)?(BLU|WHT|GRN|YLO[12]?|AMB|RED)+)\b"
)
# Fog counts unless it is shallow, patchy, partial or only nearby (MIFG, BCFG, PRFG, VCFG).
_OBSCURED = re.compile(r" SKY ?OBS| [+-]?(FZ)?FG\b")
_CORRECTION = re.compile(r"\b(COR|CC[A-Z])\b")
_TAF = re.compile(r"\bTAF\b|\d{6}Z +\d{4}/\d{4}\b")
_LAYER = re.compile(rf"(?<= )(?:{'|'.join(_OKTAS)}|///)(?:[\d/]{{3}})?(?=(TCU|CB|/+)?( |$))")
_REPORT_KEYS = ("metar", "raw_text", "rawob", "raw", "report", "rem")
_TIME_KEYS = ("valid", "datetime", "date_time", "observation_time", "time", "timestamp", "date")


def cover_of(report: str, ceiling_ft: float | None) -> float | None:
    """Return the observed cover, from 0 to 1, or None if the report does not tell.

    Remarks and trends are cut off first, since a trend's clouds are a forecast. Only the sky
    groups go to the parser, which gives up on the rest of a report at a national oddity.
    """
    observed = _observed(report)
    if _OBSCURED.search(observed):
        return 1.0
    layers = [layer for group in _LAYER.finditer(observed) for layer in _layers(group[0])]
    if " CAVOK" in observed:
        layers.append(("NSC", None))
    return _cover(layers, ceiling_ft)


def _observed(report: str) -> str:
    return _NOT_OBSERVED.split(" ".join(report.upper().replace("=", " ").split()))[0]


def _samples(reports: Sequence[tuple[str, datetime, str]], ceiling: float | None) -> list[Sample]:
    """Return samples from reports' stations, times and texts. Corrections replace reports."""
    corrections = {(s, t): text for s, t, text in reports if _CORRECTION.search(_observed(text))}
    samples = []
    for station, time, text in reports:
        if corrections.get((station, time), text) == text:
            low_only = bool(re.search(r" (CAVOK|NSC)\b", _observed(text)))
            low_only &= ceiling is None or ceiling > 5000
            cover = cover_of(text, ceiling)
            samples.append(Sample(station, time, cover, low_cloud_only=low_only and not cover))
    return samples


def _taf_error(place: object) -> InputError:
    return InputError(
        f"{place}: is a TAF, an airport's forecast, which is not read; "
        "give METAR for a record, or Open-Meteo for a forecast"
    )


@lru_cache(maxsize=4096)
def _layers(group: str) -> list[tuple[str, float | None]]:
    try:
        sky = Metar(f"XXXX 010000Z 00000KT 9999 {group}", month=1, year=2000).sky
    except ParserError:
        return []
    return [(amount, height.value("FT") if height else None) for amount, height, _ in sky]


def _cover(layers: Sequence[tuple[str, float | None]], ceiling_ft: float | None) -> float | None:
    """Return the total cover, which is the largest layer's, since each includes those below it."""
    known = [(amount, feet) for amount, feet in layers if amount in _OKTAS]
    if not known:
        return None
    counted = (a for a, feet in known if not (ceiling_ft and feet and feet > ceiling_ft))
    return max((_OKTAS[amount] for amount in counted), default=0) / 8


def metar_sheet(
    text: str, path: Path, settings: WeatherSettings, tally: Tally
) -> list[Sample] | None:
    def is_header(keys: Sequence[str]) -> bool:
        timed = any(key.removesuffix("_utc") in _TIME_KEYS for key in keys)
        # NOAA's Local Climatological Data has the report among its remarks.
        return timed and bool({*_REPORT_KEYS[:-1], "skyc1", "hourlyskyconditions"} & {*keys})

    sheet = read_sheet(text, path, is_header, repeats=True)
    if sheet is None:
        return None
    time_keys = [key for key in sheet.headings if key.removesuffix("_utc") in _TIME_KEYS]
    if {"date", "time"} <= {key.removesuffix("_utc") for key in time_keys}:
        time_keys.sort()  # the date, then the time of day
    else:
        del time_keys[1:]
    time_key = time_keys[-1]
    texts = [" ".join(row.cells.get(key, "") for key in time_keys) for row in sheet.rows]
    moments = parse_moments(texts, [row.place for row in sheet.rows])
    zone = parse_zone(settings.timezone, "weather.timezone") if settings.timezone else None
    zone = _stated_zone(text, path) or (UTC if time_key.endswith("_utc") else zone)
    samples, reports = [], []
    labels: dict[str, str] = {}
    for row, moment in zip(sheet.rows, moments, strict=True):
        report = next((row.cells[key] for key in _REPORT_KEYS if key in row.cells), "")
        if head := _HEAD.search(report.upper()):
            if _TAF.search(_observed(report)):
                raise _taf_error(row.place)
            # The column may be local, or when the report was logged. The report itself is in UTC.
            time = _dated(head, moment.replace(tzinfo=moment.tzinfo or UTC), row.place)
            # One label for each airport, however later rows spell it.
            label = labels.setdefault(head[1], row.cells.get("station", head[1]))
            reports.append((label, time, report))
        elif "skyc1" in sheet.headings:
            cover = _cover(list(_column_layers(row)), settings.ignore_cloud_above_ft)
            if cover is not None:
                samples.append(
                    Sample(row.cells.get("station", ""), to_utc([moment], zone, path)[0], cover)
                )
    return samples + _samples(reports, settings.ignore_cloud_above_ft)


def metar_json(
    text: str, path: Path, settings: WeatherSettings, tally: Tally
) -> list[Sample] | None:
    """Read aviationweather.gov's replies, plain or as GeoJSON."""
    if text.lstrip()[0] not in "[{" or not re.search('"rawOb"', text, re.IGNORECASE):
        return None
    reports, places = [], {}
    try:
        reply = json.loads(text)
        entries = reply if isinstance(reply, list) else reply.get("features", [reply])
        for count, entry in enumerate(entries, 1):
            fields = {key.lower(): value for key, value in entry.get("properties", entry).items()}
            report, place = str(fields.get("rawob") or ""), f"{path}, entry {count}"
            if head := _HEAD.search(report.upper()):
                [near] = parse_moments(
                    [str(fields.get("obstime") or fields["reporttime"])], [place]
                )
                reports.append(
                    (head[1], _dated(head, near.replace(tzinfo=near.tzinfo or UTC), place), report)
                )
                places[head[1]] = as_place(f"{fields.get('lat')},{fields.get('lon')}")
    except (ValueError, RecursionError, AttributeError, KeyError, TypeError):
        raise InputError(
            f"{path}: not a list of reports, each with rawOb and obsTime; download it again"
        ) from None
    samples = _samples(reports, settings.ignore_cloud_above_ft)
    return [sample._replace(place=places[sample.station]) for sample in samples]


def _stated_zone(text: str, path: Path) -> tzinfo | None:
    stated = re.search(r"Time Zone +-> +([\w/+-]+)", text[:2000])
    return parse_zone(stated[1], str(path)) if stated else None


def _column_layers(row: Row) -> Iterator[tuple[str, float | None]]:
    for layer in "1234":
        feet = row.cells.get(f"skyl{layer}", "M")
        height = number(feet, row.place, large=True) if feet[0].isdigit() else None
        yield row.cells.get(f"skyc{layer}", "").upper(), height


def raw_metars(
    text: str, path: Path, settings: WeatherSettings, tally: Tally
) -> list[Sample] | None:
    """Read reports, one to a line or wrapped with an indent. A time stamp may come before each."""
    reports: list[tuple[re.Match[str], str, datetime | None]] = []
    stamp = None
    lines = re.sub(r"(?<!=)\n[ \t]+(?![^\n]*\d{6}Z)", " ", text.upper()).split("\n")
    for count, line in enumerate(lines, 1):
        if stamped := re.match(r"\s*((?:19|20)\d\d)[/-]?([01]\d)[/-]?([0-3]\d)", line):
            day = parse_moments(["-".join(stamped.groups())], [f"{path}, line {count}"])[0]
            stamp = day.replace(tzinfo=UTC)
        elif dated := re.match(r"\s*(\d\d?[./-]\d\d?[./-]\d{4})\b", line):
            stamp = parse_moments([dated[1]], [f"{path}, line {count}"])[0].replace(tzinfo=UTC)
        if (head := _HEAD.search(line)) and not (
            _TAF.search(_observed(line)) or line.lstrip().startswith("#")
        ):
            reports.append((head, f"{path}, line {count}", stamp))
    if not reports:
        if any(_HEAD.search(line) and _TAF.search(line) for line in lines):
            raise _taf_error(path)
        return None
    nears = [stamp for _, _, stamp in reports]
    if not all(nears):
        heads = [head for head, _, _ in reports]
        middle = _middle((int(head[2]) for head in heads), settings.metar_month, path)
        months = _months_on(heads, path)
        for index, (head, later) in enumerate(zip(heads, months, strict=True)):
            near = middle
            if any(months):
                year, month = map(int, str(settings.metar_month).split("-"))
                years, month = divmod(month - 1 + later, 12)
                near = datetime(year + years, month + 1, min(int(head[2]), 28) or 1, tzinfo=UTC)
            nears[index] = nears[index] or near
    dated_reports = [
        (head[1], _dated(head, when, place), head.string)
        for (head, place, _), when in zip(reports, nears, strict=True)
    ]
    return _samples(dated_reports, settings.ignore_cloud_above_ft)


def _months_on(heads: Sequence[re.Match[str]], path: Path) -> list[int]:
    """Return the months since each station's earliest report, from where its days start again.

    Reports may run either way in time. All are 0 where one month's days hold every station.
    """
    months, long = [0] * len(heads), False
    for station in {head[1] for head in heads}:
        order = [index for index, head in enumerate(heads) if head[1] == station]
        steps = [int(heads[b][2]) - int(heads[a][2]) for a, b in pairwise(order)]
        if sum(1 if step % 31 < 16 else -1 for step in steps if step) < 0:
            order, steps = order[::-1], [-step for step in steps[::-1]]
        for (before, after), step in zip(pairwise(order), steps, strict=True):
            months[after] = months[before] + (step < -15) - (step > 26)
        if 31 * months[order[-1]] + sum(steps) >= 31:
            long = True
            if any(-15 <= step < -1 for step in steps):
                raise InputError(
                    f"{path}: the reports of {station} are out of order, so their months are "
                    "unclear; sort them, or start each line with its date"
                )
    return months if long else [0] * len(heads)


def _middle(days: Iterable[int], month: str | None, path: Path) -> datetime:
    """Return a date amid reports that give only their day. Their longest gap marks the start."""
    match = re.fullmatch(r"((?:19|2[01])\d\d)-(0?[1-9]|1[0-2])", month or "")
    if not match:
        raise InputError(
            f'{path}: raw METAR gives no month or year; set metar_month = "2026-06" under '
            "[weather] (--month on the command line) to that of its earliest report"
        )
    present = sorted(set(days))
    gaps = [(present[0] + 31 - present[-1], present[0])]
    gaps += [(later - earlier, later) for earlier, later in pairwise(present)]
    longest, first = max(gaps, key=lambda gap: gap[0])
    return datetime(int(match[1]), int(match[2]), 1, tzinfo=UTC) + timedelta(
        first - 1 + (31 - longest) / 2
    )


def _dated(head: re.Match[str], near: datetime | None, place: str) -> datetime:
    """Return the report's day and time, in whichever month puts it nearest."""
    assert near is not None
    day, hour, minute = map(int, head.groups()[1:])
    midnight = near.replace(hour=0, minute=0, second=0, microsecond=0, tzinfo=UTC)
    for days in sorted(range(-16, 17), key=abs):
        if (date := midnight + timedelta(days)).day == day:
            return date + timedelta(hours=hour, minutes=minute)
    raise InputError(f"{place}: there is no day {day} near {near:%Y-%m-%d}; check the month")
