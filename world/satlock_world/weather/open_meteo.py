"""What Open-Meteo's replies add to a table: places, offsets, and several time steps."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import timedelta, timezone
from itertools import pairwise, zip_longest
from pathlib import Path
from statistics import median
from typing import Any

from satlock_core.errors import InputError
from satlock_world.parsing.csv_tables import Sheet, number
from satlock_world.parsing.json_tables import records_sheet
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.cloud_record import Sample
from satlock_world.weather.cover_table import SiteHeader, table_samples
from satlock_world.weather.sites import row_places

_TABLES = "minutely_15", "hourly", "three_hourly", "six_hourly", "daily", "current"


def reply_samples(replies: list[Any], path: Path, settings: WeatherSettings) -> list[Sample]:
    samples: list[Sample] = []
    for index, given in enumerate(replies):
        reply = {key.lower(): value for key, value in given.items()}
        if reply.get("error"):
            reason = str(reply.get("reason", "no reason given"))
            raise InputError(f"{path}: is an error from the service, not cloud: {reason!r:.300}")
        header = {key: value for key, value in reply.items() if key not in _TABLES}
        stated = {"": next(iter(stated_places(records_sheet([header], path)).values()))}
        sheets = (_sheet(reply[name], path) for name in _TABLES if name in reply)
        tables = (table_samples(sheet, path, settings, stated, open_meteo=True) for sheet in sheets)
        # The first place has no location_id.
        name = str(reply.get("location_id", index if len(replies) > 1 else ""))
        samples += (sample._replace(station=name) for sample in finest(tables))
    return samples


def _sheet(table: Mapping[str, Any], path: Path) -> Sheet:
    lists = {key: value if isinstance(value, list) else [value] for key, value in table.items()}
    wanted = {k: v for k, v in lists.items() if k.lower() == "time" or "cloud" in k.lower()}
    if len({len(values) for values in wanted.values()}) > 1:
        raise InputError(
            f"{path}: has no matching lists of times and cloud cover; "
            "ask Open-Meteo for hourly=cloud_cover"
        )
    rows = zip_longest(*wanted.values())
    return records_sheet([dict(zip(wanted, row, strict=True)) for row in rows], path)


def stated_places(sheet: Sheet) -> dict[str, SiteHeader]:
    """Return each location_id's zone and place.

    Open-Meteo keeps one offset all year, whatever its zone's name says.
    """
    stated: dict[str, SiteHeader] = {}
    for row, place in zip(sheet.rows, row_places(sheet), strict=True):
        zone = None
        if offset := row.cells.get("utc_offset_seconds"):
            offset_s = number(offset, f"{row.place}, utc_offset_seconds", large=True)
            if not abs(offset_s) < 86_400:
                raise InputError(f"{row.place}: utc_offset_seconds cannot be {offset}")
            zone = timezone(timedelta(seconds=offset_s))
        this = SiteHeader(zone, place)
        if stated.setdefault(row.cells.get("location_id", ""), this) != this:
            raise InputError(f"{row.place}: a second place needs its own location_id")
    return stated


def finest(tables: Iterable[list[Sample]]) -> list[Sample]:
    """Return each site's finest table, carried on by the coarser ones.

    Daily means and the current reading count only where there is nothing else.
    """
    parts: dict[tuple[str, int], list[Sample]] = defaultdict(list)
    unobserved = []
    for index, table in enumerate(tables):
        for sample in table:
            if sample.cover is None:
                unobserved.append(sample)
            else:
                parts[sample.station, index].append(sample)
    sites: dict[str, list[Sample]] = {}
    for part in sorted(parts.values(), key=_step):
        kept = sites.setdefault(part[0].station, part)
        if kept is not part and _step(part) < timedelta(hours=23):
            start, end = min(s.time for s in kept), max(s.time for s in kept)
            kept += [sample for sample in part if not start <= sample.time <= end]
    return [sample for kept in sites.values() for sample in kept] + unobserved


def _step(samples: list[Sample]) -> timedelta:
    times = sorted({sample.time for sample in samples})
    steps_s = [(later - earlier).total_seconds() for earlier, later in pairwise(times)]
    return timedelta(seconds=median(steps_s)) if steps_s else timedelta.max
