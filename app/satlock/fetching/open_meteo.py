"""Hourly cloud forecasts from Open-Meteo, with one request for each file."""

import math
import time
from collections.abc import Sequence
from pathlib import Path

from satlock.fetching.cache import Cache
from satlock.fetching.old_files import check_age
from satlock.fetching.service import Query, Service, as_temporary_file
from satlock_core.errors import InputError, SatlockError
from satlock_core.times import DAY_S
from satlock_world.scenario.scenario import Scenario
from satlock_world.scenario.schema import Station
from satlock_world.weather.climate import Climate

_FRESH_S = _PAUSE_S = 3600
_PAUSE_ADVICE = "it is not asked for an hour, unless you add --resume"
_MOST_DAYS = 16
_OLDEST_S = 2 * DAY_S
_ONE_PLACE_DEG = 0.1  # about a cell of a global weather model


def forecast_query(stations: Sequence[Station], planned: Scenario, own_start_ms: int) -> Query:
    """Return the query for these stations' cloud, over enough days for a plan that starts now.

    Days count from midnight UTC. One is added, so that a plan made later is covered too.
    """
    now_s = planned.start_ms / 1000
    midnight_s = now_s - now_s % DAY_S
    if now_s + planned.duration_s > midnight_s + _MOST_DAYS * DAY_S - 1800:
        raise InputError(
            f"{planned.name}: a plan that starts now outlasts Open-Meteo's {_MOST_DAYS} days; "
            "shorten duration_s, or set plan_span_s"
        )
    end_s = max(now_s, own_start_ms / 1000) + planned.duration_s
    places = _places(stations)
    return {
        "latitude": ",".join(f"{s.latitude_deg:.4f}" for s in places),
        "longitude": ",".join(f"{(s.longitude_deg + 180) % 360 - 180:.4f}" for s in places),
        "hourly": "cloud_cover",
        "timezone": "UTC",
        "forecast_days": str(min(_MOST_DAYS, math.ceil((end_s - midnight_s) / DAY_S) + 1)),
    }


def forecast(
    service: Service,
    cache: Cache,
    query: Query,
    path: Path,
    stations: Sequence[Station],
    planned: Scenario,
) -> tuple[str, str]:
    """Return the text of these stations' file, and whether it was `fetched` or `cached`."""
    if text := cache.reply(service, query, _FRESH_S):
        try:
            _check(text, service, path, stations, planned)
        except SatlockError:
            pass  # damaged, or too short by now
        else:
            return text, "cached"
    cache.require_not_stopped(service, _PAUSE_S, _PAUSE_ADVICE)
    reply = service.get(query)
    if reply.status in (429, 503):
        cache.stop(service, service.describe(reply))
        raise SatlockError(f"{service.describe(reply)}; {_PAUSE_ADVICE}")
    if reply.status != 200 or not reply.text.strip():
        raise SatlockError(service.describe(reply))
    _check(reply.text, service, path, stations, planned)
    cache.keep(service, query, reply.text)
    return reply.text, "fetched"


def old_forecast_age_s(path: Path, stations: Sequence[Station], planned: Scenario) -> float:
    """Return how long ago the file was written, or raise InputError if no plan should use it."""
    age_s = check_age("its forecast", time.time() - path.stat().st_mtime, _OLDEST_S)
    _read_for_plan(path, stations, planned)
    return age_s


def _check(
    text: str, service: Service, path: Path, stations: Sequence[Station], planned: Scenario
) -> None:
    """Raise SatlockError unless a plan for these stations could be made from this reply."""
    with as_temporary_file(text, service, path) as file:
        _read_for_plan(file, stations, planned)


def _read_for_plan(path: Path, stations: Sequence[Station], planned: Scenario) -> None:
    served = [station.changed(forecast_file=path) for station in stations]
    Climate(planned.changed(stations=served, demands=(), radio=None)).outlook()


def _places(stations: Sequence[Station]) -> list[Station]:
    """Return a station for each place to ask about, in the order that `cloud_station` numbers.

    A reply lists places as they were asked for, and `cloud_station` picks one by its index.
    """
    by_index = {station.cloud_station: station for station in stations}
    indexes = [str(index) for index in range(len(by_index))]
    numbered = set(by_index) == set(indexes)
    for station in stations:
        place = by_index[station.cloud_station] if numbered else stations[0]
        north_deg = station.latitude_deg - place.latitude_deg
        east_deg = (station.longitude_deg - place.longitude_deg + 180) % 360 - 180
        if math.hypot(north_deg, east_deg) > _ONE_PLACE_DEG:
            raise InputError(
                f"{station.forecast_file}: {place.name} and {station.name} share this forecast "
                'but not a place; number its stations with cloud_station = "0", "1" and so on, '
                "or give each a file"
            )
    return [by_index[index] for index in indexes] if numbered else [stations[0]]
