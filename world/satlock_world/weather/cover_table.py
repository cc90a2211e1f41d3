"""The one way from a table of cloud cover, in any file format, to samples."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, datetime, time, timedelta, tzinfo
from itertools import pairwise, repeat
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from satlock_core import limits
from satlock_core.arrays import Floats
from satlock_core.errors import InputError, suggest, warn
from satlock_core.files.tally import Tally
from satlock_world.parsing.csv_tables import key_of
from satlock_world.parsing.dates import are_rising, in_standard_time, parse_zone, to_utc
from satlock_world.parsing.json_tables import Table
from satlock_world.scenario.schema import CloudColumns, WeatherSettings
from satlock_world.weather import headings
from satlock_world.weather.cloud_record import Means, Place, Sample
from satlock_world.weather.cover_columns import (
    column_covers,
    cover_keys,
    is_ensemble,
    middle_and_chance,
)
from satlock_world.weather.sites import folded, row_places, row_sites
from satlock_world.weather.time_columns import row_moments, time_keys

_PLACED_LOSSES = 10_000  # rows without cover that carry their place, which is slow to make


class SiteHeader(NamedTuple):
    """What a file says about a site outside the table itself."""

    zone: tzinfo | None = None
    place: Place | None = None


def find_columns(
    keys: Collection[str], named: CloudColumns, open_meteo: bool = False
) -> tuple[list[str], list[str]] | None:
    """Return the keys of the time and the cover. A name not in this table is for another file."""
    cover = key_of(named.cover or "")
    covers = [cover] if cover and cover in keys else cover_keys(keys, open_meteo)
    if not covers:
        return None
    times = [key_of(name) for name in named.time]
    if not times or not all(key in keys for key in times):
        times = time_keys(keys)
    return (times, covers) if times else None


def table_samples(
    table: Table,
    path: Path,
    settings: WeatherSettings,
    stated: Mapping[str, SiteHeader],
    open_meteo: bool = False,
) -> list[Sample]:
    """Return a sample for each row of a table, or none if it has no time or no cover.

    `stated` is by site, with "" for any.
    """
    named = settings.columns or CloudColumns()
    found = find_columns(table.headings, named, open_meteo)
    if not found or not table.places:
        return []
    clock_keys, keys = found
    check_size(len(table.places), len(keys), path)
    warn_of_names(table.headings, named, path)
    moments, clock_keys = row_moments(table, clock_keys)
    members = _covers(table, keys, named, open_meteo, path)
    places = row_places(table)
    sites = _sites(table, moments, places, [*clock_keys, *keys], named)
    clock = key_of(" ".join(table.headings[key] for key in clock_keys))
    in_utc = (clock_keys[0], keys[0]) in headings.IN_UTC or headings.SAYS_UTC.search(clock)
    usual = parse_zone(settings.timezone, "weather.timezone") if settings.timezone else None
    if usual and headings.SAYS_STANDARD_TIME.search(clock):
        usual = in_standard_time(usual, moments[0])
    means = daily_means(moments, any(map(headings.MEAN.search, keys)))
    times = moments.copy()
    for site, rows in _rows_by_site(sites).items():
        zone, place = stated.get(site) or stated.get("") or SiteHeader()
        zone = UTC if in_utc else zone or usual
        for row, moment in zip(rows, to_utc([moments[r] for r in rows], zone, path), strict=True):
            times[row], places[row] = moment, places[row] or place
    del moments
    samples = member_samples(sites, times, members, places, means, settings.blocked_cover)
    for row in np.flatnonzero(np.isnan(members).all(axis=1))[:_PLACED_LOSSES]:
        samples[row] = samples[row]._replace(where=table.places[row])
    if not are_rising(times):
        _warn_of_repeats(samples, path)
    return samples


def check_size(rows: int, members: int, path: Path) -> None:
    if rows > limits.CLOUD_ROWS or rows * members > limits.CLOUD_VALUES:
        raise InputError(
            f"{path}: has over {limits.CLOUD_ROWS:,} rows or {limits.CLOUD_VALUES:,} values of "
            "cover; take fewer dates or places"
        )


def daily_means(moments: Sequence[datetime], said: bool) -> Means | None:
    """Return "daily" for values that are stamped with their day alone, and so hold through it."""
    midnight = time()
    whole_days = all(moment.time() == midnight for moment in moments)
    return "daily" if whole_days and (said or len(set(moments)) > 1) else None


def member_samples(
    sites: Sequence[str],
    times: Sequence[datetime],
    members: Floats,
    places: Sequence[Place | None],
    means: Means | None,
    blocked_cover: float,
) -> list[Sample]:
    """Return the samples of covers [time, member], in which NaN is missing."""
    middle, chance = middle_and_chance(members, blocked_cover)
    chances = _or_none(chance) if members.shape[1] > 1 else repeat(None)
    rest = Sample("", times[0], None, means=means)[5:]
    rows = zip(sites, times, _or_none(middle), places, chances, *map(repeat, rest), strict=False)
    return list(map(tuple.__new__, repeat(Sample), rows))  # twice as fast as calling Sample


def _or_none(values: Floats) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]


def _covers(
    table: Table, keys: list[str], named: CloudColumns, open_meteo: bool, path: Path
) -> Floats:
    """Return the covers as [row, member]."""
    unit = named.unit if not named.cover or keys == [key_of(named.cover)] else None
    full = None if open_meteo else headings.UNITS.get(unit or "")
    columns = [column_covers(table, key, full, open_meteo, path) for key in keys]
    if is_ensemble(keys, open_meteo):
        return np.stack(columns, axis=1)
    if not all(np.array_equal(column, columns[0], equal_nan=True) for column in columns):
        raise InputError(
            f"{path}: {' and '.join(table.headings[key] for key in keys)} could each be the cover; "
            "choose with columns.cover under [weather] (--cover-column on the command line)"
        )
    return columns[0][:, None]


def _sites(
    table: Table,
    moments: list[datetime],
    places: list[Place | None],
    used: list[str],
    named: CloudColumns,
) -> list[str]:
    if named.site and key_of(named.site) in table.headings:
        sites = table.column(key_of(named.site))
    else:
        sites = row_sites(table, moments, places, used)
    first: dict[str, str] = {}
    spellings = {site: first.setdefault(folded(site), site) for site in dict.fromkeys(sites)}
    if "" in first and len(first) > 2:
        raise InputError(f"{table.places[sites.index('')]}: names no site; give each row one")
    return [spellings[site] for site in sites]


def _rows_by_site(sites: list[str]) -> Mapping[str, Sequence[int]]:
    if len(set(sites)) == 1:
        return {sites[0]: range(len(sites))}
    rows = defaultdict(list)
    for row, site in enumerate(sites):
        rows[site].append(row)
    return rows


def finest(tables: Sequence[list[Sample]], tally: Tally) -> list[Sample]:
    """Return each site's finest table, carried on by the coarser ones.

    Daily means and the current reading count only where there is nothing else.
    """
    if len(tables) == 1:
        return tables[0]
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
    samples = [sample for kept in sites.values() for sample in kept] + unobserved
    tally.skip("a finer table is used", count=sum(map(len, tables)) - len(samples))
    return samples


def _step(samples: list[Sample]) -> timedelta:
    times = sorted({sample.time for sample in samples})
    steps_s = [(later - earlier).total_seconds() for earlier, later in pairwise(times)]
    return timedelta(seconds=median(steps_s)) if steps_s else timedelta.max


def warn_of_names(present: Mapping[str, str], named: CloudColumns, path: Path) -> None:
    """Warn of a named column that is not among the headings, or that is not the total cover."""
    for name in (*named.time, named.cover, named.site):
        if name and key_of(name) not in present:
            warn(
                f"{path}: has no column {name!r}, so its usual headings are used; "
                f"{suggest(name, present.values())}"
            )
    if (cover := key_of(named.cover or "")) in present and headings.NOT_TOTAL.search(cover):
        warn(
            f"{path}: {named.cover!r} is read as the total cloud cover, but its name says that it "
            "is something else, so the blocked share may be wrong"
        )


def _warn_of_repeats(samples: Sequence[Sample], path: Path) -> None:
    seen: dict[str, dict[datetime, float]] = defaultdict(dict)
    clashes = [
        s.time
        for s in samples
        if s.cover is not None and seen[s.station].setdefault(s.time, s.cover) != s.cover
    ]
    if clashes:
        warn(
            f"{path}: {len(clashes)} of its rows repeat a time with another cover, first "
            f"{clashes[0]:%Y-%m-%dT%H:%MZ}, and the cloudier counts; if a column holds the site or "
            "the hour, name it in columns under [weather] (--site-column, --time-column)"
        )
