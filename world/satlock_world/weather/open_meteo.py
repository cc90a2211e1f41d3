"""What Open-Meteo's replies add to a table: places, offsets, and several time steps."""

from collections.abc import Mapping
from datetime import timedelta, timezone
from itertools import islice
from pathlib import Path
from typing import Any

from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_world.parsing.json_tables import JsonTable, Table
from satlock_world.parsing.quantities import number
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.cover_table import SiteHeader, finest, table_samples
from satlock_world.weather.samples import Series
from satlock_world.weather.sites import row_places

_TABLES = "minutely_15", "hourly", "three_hourly", "six_hourly", "daily", "current"
_MOST_FIELDS = 1000
_HEADER = "latitude", "longitude", "utc_offset_seconds"


def is_reply(record: Mapping[str, Any]) -> bool:
    reply = _lowered(record)
    tables = [reply[name] for name in _TABLES if reply.get(name)]
    timed = (isinstance(table, dict) and "time" in _lowered(table) for table in tables)
    return bool(reply.get("error") and "reason" in reply) or (bool(tables) and all(timed))


def reply_samples(
    replies: list[dict[str, Any]], path: Path, settings: WeatherSettings, tally: Tally
) -> list[Series]:
    if len(replies) > limits.CLOUD_TABLES:
        raise InputError(f"{path}: holds over {limits.CLOUD_TABLES:,} replies; take fewer places")
    samples: list[Series] = []
    for index, reply in enumerate(map(_lowered, replies)):
        if reply.get("error"):
            reason = str(reply.get("reason", "no reason given"))
            raise InputError(f"{path}: is an error from the service, not cloud: {reason!r:.300}")
        stated = stated_places(JsonTable({key: [reply.get(key)] for key in _HEADER}, path))
        # The first place has no location_id.
        site = str(reply.get("location_id", index if len(replies) > 1 else ""))
        given = (table for name in _TABLES if isinstance(table := reply.get(name), dict))
        tables = [
            table_samples(_table(table, site, path), path, settings, stated, open_meteo=True)
            for table in given
        ]
        samples += finest(tables, tally)
    return samples


def _lowered(record: Mapping[str, Any]) -> dict[str, Any]:
    fields = islice(record.items(), _MOST_FIELDS)
    return {key.lower(): value for key, value in fields}


def _table(table: Mapping[str, Any], site: str, path: Path) -> JsonTable:
    lists = {key: value if isinstance(value, list) else [value] for key, value in table.items()}
    wanted = {k: v for k, v in lists.items() if k.lower() == "time" or "cloud" in k.lower()}
    if len(lengths := {len(values) for values in wanted.values()}) > 1:
        raise InputError(
            f"{path}: has no matching lists of times and cloud cover; "
            "ask Open-Meteo for hourly=cloud_cover"
        )
    return JsonTable({**wanted, "location_id": [site] * sum(lengths)}, path)


def stated_places(table: Table) -> dict[str, SiteHeader]:
    """Return each location_id's zone and place.

    Open-Meteo keeps one offset all year, whatever its zone's name says.
    """
    stated: dict[str, SiteHeader] = {}
    sites, offsets = table.column("location_id"), table.column("utc_offset_seconds")
    for row, (site, offset, place) in enumerate(
        zip(sites, offsets, row_places(table), strict=True)
    ):
        zone, where = None, table.places[row]
        if offset:
            offset_s = number(offset, f"{where}, utc_offset_seconds", large=True)
            if not abs(offset_s) < 86_400:
                raise InputError(f"{where}: utc_offset_seconds cannot be {offset:.40}")
            zone = timezone(timedelta(seconds=offset_s))
        this = SiteHeader(zone, place)
        if stated.setdefault(site, this) != this:
            raise InputError(f"{where}: a second place needs its own location_id")
    return stated
