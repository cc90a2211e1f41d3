"""Refreshing a scenario's forecasts and elements."""

import os
import warnings
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from satlock.arguments import check_range
from satlock.fetching.cache import Cache
from satlock.fetching.celestrak import elements, elements_queries, old_elements_age_s
from satlock.fetching.old_files import fall_back
from satlock.fetching.open_meteo import forecast, forecast_query, old_forecast_age_s
from satlock.fetching.replaceable import FORECAST, elements_kind, why_left_alone
from satlock.fetching.service import Service
from satlock_core.errors import InputError, SatlockError, SatlockWarning
from satlock_core.files.protection import FileKind
from satlock_core.files.writing import write_output
from satlock_world.scenario.scenario import Scenario
from satlock_world.scenario.scenario_file import load_scenario
from satlock_world.scenario.schema import Station

_FORECAST_URL = "https://api.open-meteo.com/v1/forecast"
_ELEMENTS_URL = "https://celestrak.org/NORAD/elements/gp.php"


class FetchError(SatlockError):
    """Some downloads failed. `outcomes` has a row for every file, and the rest were written."""

    def __init__(self, outcomes: list[dict[str, Any]]) -> None:
        super().__init__(outcomes)
        self.outcomes = outcomes
        self.usable = all(row["outcome"] != "unusable" for row in outcomes)
        """Whether a plan that starts now may be made from the files as they are."""

    def __str__(self) -> str:
        failed = (row for row in self.outcomes if "error" in row)
        return "\n".join(f"{row['file']}: {row['error']}" for row in failed)


class _Job(NamedTuple):
    path: Path
    kind: FileKind
    download: Callable[[], tuple[str | None, str]]
    old_age_s: Callable[[], float]


def fetch(
    scenario: str | Path | Scenario,
    *,
    forecast_url: str | None = None,
    elements_url: str | None = None,
    cache: str | Path | None = None,
    timeout_s: float = 30.0,
    resume: bool = False,
) -> list[dict[str, Any]]:
    """Write the scenario's `forecast_file`s from Open-Meteo, and its orbit `file` from CelesTrak.

    Return a row for each `file`, with its `outcome`. A file is written only once its reply has
    been read as a plan that starts now would read it. If any download fails, the others go on, and
    then FetchError is raised. With `resume`, a service that has refused is asked again.
    """
    check_range("the timeout", timeout_s, 0.001, 3600)
    own = load_scenario(scenario)
    now = datetime.now(UTC).replace(microsecond=0)
    planned = own.changed(start=now, duration_s=own.plan_slots * own.slot_s)
    meteo = Service("Open-Meteo", _url_or_default(forecast_url, _FORECAST_URL), timeout_s)
    celestrak = Service("CelesTrak", _url_or_default(elements_url, _ELEMENTS_URL), timeout_s)
    kept = Cache(Path(cache) if cache else _user_cache())

    jobs = []
    for path, stations in _by_forecast_file(own).items():
        if _may_replace(path, FORECAST, own):
            query = forecast_query(stations, planned, own.start_ms)
            download = partial(forecast, meteo, kept, query, path, stations, planned)
            age_s = partial(old_forecast_age_s, path, stations, planned)
            jobs.append(_Job(path, FORECAST, download, age_s))
    if own.constellation.file:
        path = own.constellation.file.resolve()
        if _may_replace(path, kind := elements_kind(path), own):
            queries = elements_queries(celestrak, path, own.constellation.select)
            ask = partial(elements, celestrak, kept, queries, path, planned)
            jobs.append(_Job(path, kind, ask, partial(old_elements_age_s, planned)))
    if not jobs:
        raise InputError(
            f"{own.name}: nothing to fetch; give a station its own forecast_file, "
            "or the constellation a file of mean elements"
        )

    with kept.locked():
        for service in (meteo, celestrak) if resume else ():
            kept.resume(service)
        rows = [_refresh(job) for job in jobs]
    if any("error" in row for row in rows):
        raise FetchError(rows)
    return rows


def _refresh(job: _Job) -> dict[str, Any]:
    """Write one file, or else judge the old one, and return its row."""
    try:
        text, outcome = job.download()
    except InputError:
        raise
    except SatlockError as failure:
        return fall_back(job.path, failure, job.old_age_s)
    if text is not None:
        write_output(job.path, text.encode(), job.kind)
    return {"file": str(job.path), "outcome": outcome}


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
