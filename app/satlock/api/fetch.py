"""Refreshing a scenario's forecasts and elements."""

import os
import warnings
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from satlock.arguments import check_range
from satlock.fetching.cache import Cache
from satlock.fetching.celestrak import elements, elements_queries
from satlock.fetching.open_meteo import forecast, forecast_query
from satlock.fetching.replaceable import FORECAST, elements_kind, why_left_alone
from satlock.fetching.service import Service
from satlock_core.errors import InputError, SatlockWarning
from satlock_core.files.protection import FileKind
from satlock_core.files.writing import write_output
from satlock_world.scenario.scenario_file import load_scenario
from satlock_world.scenario.schema import Scenario, Station

_FORECAST_URL = "https://api.open-meteo.com/v1/forecast"
_ELEMENTS_URL = "https://celestrak.org/NORAD/elements/gp.php"


def fetch(
    scenario: str | Path | Scenario,
    *,
    forecast_url: str | None = None,
    elements_url: str | None = None,
    cache: str | Path | None = None,
    timeout_s: float = 30.0,
    resume: bool = False,
) -> list[dict[str, str]]:
    """Write the scenario's `forecast_file`s from Open-Meteo, and its orbit `file` from CelesTrak.

    Return a row for each `file`, with its `outcome`. Nothing is written until every reply has been
    read as a plan that starts now would read it. With `resume`, a service that has refused is asked
    again.
    """
    check_range("the timeout", timeout_s, 0.001, 3600)
    own = load_scenario(scenario)
    now = datetime.now(UTC).replace(microsecond=0)
    planned = own.changed(start=now, duration_s=own.plan_slots * own.slot_s)
    meteo = Service("Open-Meteo", _url_or_default(forecast_url, _FORECAST_URL), timeout_s)
    celestrak = Service("CelesTrak", _url_or_default(elements_url, _ELEMENTS_URL), timeout_s)
    kept = Cache(Path(cache) if cache else _user_cache())

    jobs: list[tuple[Path, FileKind, Callable[[], tuple[str | None, str]]]] = []
    for path, stations in _by_forecast_file(own).items():
        if _may_replace(path, FORECAST, own):
            query = forecast_query(stations, planned, own.start_ms)
            jobs.append((path, FORECAST, partial(forecast, meteo, kept, query, stations, planned)))
    if own.constellation.file:
        path = own.constellation.file.resolve()
        if _may_replace(path, kind := elements_kind(path), own):
            queries = elements_queries(celestrak, path, own.constellation.select)
            jobs.append((path, kind, partial(elements, celestrak, kept, queries, path, planned)))
    if not jobs:
        raise InputError(
            f"{own.name}: nothing to fetch; give a station its own forecast_file, "
            "or the constellation a file of mean elements"
        )

    with kept.locked():
        for service in (meteo, celestrak) if resume else ():
            kept.resume(service)
        got = [(path, kind, *get()) for path, kind, get in jobs]
        for path, kind, text, _ in got:
            if text is not None:
                write_output(path, text.encode(), kind)
    return [{"file": str(path), "outcome": outcome} for path, _, _, outcome in got]


def _url_or_default(url: str | None, default: str) -> str:
    """Return the default only for None. An unset shell variable gives an empty URL, an error."""
    return default if url is None else url


def _user_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "satlock", "fetch")


def _by_forecast_file(scenario: Scenario) -> dict[Path, list[Station]]:
    """Return the stations that share each forecast file."""
    sharing: dict[Path, list[Station]] = {}
    for station in scenario.stations:
        if station.forecast_file:
            sharing.setdefault(station.forecast_file.resolve(), []).append(station)
    return sharing


def _may_replace(path: Path, kind: FileKind, scenario: Scenario) -> bool:
    """Return whether a fetch may write this file, and warn of the reason if it may not."""
    if reason := why_left_alone(path, kind, scenario):
        warnings.warn(f"{path}: left alone, as {reason}", SatlockWarning, stacklevel=4)
    return reason is None
