"""The one way from a table of cloud cover, in any file format, to samples."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, tzinfo
from pathlib import Path
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Floats, Ints
from satlock_core.errors import InputError, suggest, warn
from satlock_core.files.tally import Tally
from satlock_world.parsing.dates import in_standard_time, zone_in
from satlock_world.parsing.json_tables import Table
from satlock_world.parsing.repeats import numbered, rows_of_each
from satlock_world.parsing.sheet import key_of
from satlock_world.parsing.times import Times, to_utc
from satlock_world.scenario.schema import CloudColumns, WeatherSettings
from satlock_world.weather import headings
from satlock_world.weather.cloud_record import Means, Place
from satlock_world.weather.cover_columns import (
    column_covers,
    cover_keys,
    is_ensemble,
    middle_and_chance,
)
from satlock_world.weather.samples import Samples, Series, row_count
from satlock_world.weather.sampling import HOUR_S
from satlock_world.weather.sites import folded, row_places, row_sites, warn_of_moves
from satlock_world.weather.time_columns import (
    chosen_zone,
    column_zones,
    row_times,
    time_keys,
    title_zone,
    warn_of_abbreviation,
)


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
) -> list[Series]:
    """Return each site's rows of a table, or none if it has no time or no cover.

    `stated` is by site, with "" for any.
    """
    named = settings.columns or CloudColumns()
    found = find_columns(table.headings, named, open_meteo)
    if not found or not table.places:
        return []
    clock_keys, keys = found
    warn_of_names(table.headings, named, path)
    times, clock_keys = row_times(table, clock_keys)
    members = _covers(table, keys, named, open_meteo, path)
    cover, chance = middle_and_chance(members, settings.blocked_cover)
    places = row_places(table)
    names, site = _sites(table, times, places, [*clock_keys, *keys], named)
    headers = [stated.get(name) or stated.get("") or SiteHeader() for name in names]
    time_s = np.empty(len(site))
    if (clock_keys[0], keys[0]) in headings.IN_UTC:
        headers = [header._replace(zone=UTC) for header in headers]
    clock = " ".join(table.headings[key] for key in clock_keys)
    zones, zone = _zones(table, clock, times, headers, site, settings, path)
    for one, rows in zip(zones, rows_of_each(zone), strict=True):
        time_s[rows] = to_utc(times[rows], one, path, site[rows])
    means = daily_means(times, any(map(headings.MEAN.search, keys)))
    samples = Samples(time_s, cover, table.places.__getitem__, chance=chance, means=means)
    site_rows = rows_of_each(site)
    warn_of_moves(((places[rows[0]], places[rows[-1]]) for rows in site_rows), path)
    return [
        Series(name, next(filter(None, map(places.__getitem__, rows)), header.place), samples, rows)
        for name, header, rows in zip(names, headers, site_rows, strict=True)
    ]


def _zones(
    table: Table,
    clock: str,
    times: Times,
    headers: list[SiteHeader],
    site: Ints,
    settings: WeatherSettings,
    path: Path,
) -> tuple[list[tzinfo | None], Ints]:
    """Return the zones of times that state none, and which of them each row has.

    The `clock`'s heading counts first, then the rest of the file, and the user's setting last.
    """
    usual = chosen_zone(settings)
    local = headings.SAYS_LOCAL.search(key_of(clock))
    heading, title = zone_in(clock), None if local else title_zone(table)
    zones = [heading or header.zone or title for header in headers]
    if not any(zones) and np.isnan(times.offset_s).any():
        if usual and headings.SAYS_STANDARD_TIME.search(key_of(clock)):
            usual = in_standard_time(usual, times[[0]].dates()[0].year)
        elif by_row := column_zones(table, usual, path):
            return by_row
        elif usual:
            warn_of_abbreviation(clock, usual, path)
    firsts, zone = numbered(zones)
    return [zones[first] or usual for first in firsts], zone[site]


def daily_means(times: Times, said: bool) -> Means | None:
    """Return "daily" for values that are stamped with their day alone, and so hold through it."""
    return "daily" if times.at_midnight() and (said or np.ptp(times.written_s)) else None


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
    times: Times,
    places: list[Place | None],
    used: list[str],
    named: CloudColumns,
) -> tuple[list[str], Ints]:
    """Return the sites, each as it is first spelt, and which of them each row is for."""
    if named.site and key_of(named.site) in table.headings:
        sites = table.column(key_of(named.site))
    else:
        sites = row_sites(table, times, places, used)
    rows, spelling = numbered(sites)
    firsts, site = numbered(folded(sites[row]) for row in rows)
    names = [sites[rows[first]] for first in firsts]
    if "" in names and len(names) > 2:
        raise InputError(f"{table.places[sites.index('')]}: names no site; give each row one")
    return names, site[spelling]


def finest(tables: Sequence[list[Series]], tally: Tally) -> list[Series]:
    """Return each site's finest table, carried on by the coarser ones.

    Daily means and the current reading count only where there is nothing else.
    """
    if len(tables) == 1:
        return tables[0]
    parts = [part for table in tables for part in table]
    observed = (part.only(~np.isnan(part.cover)) for part in parts)
    sites: dict[str, list[Series]] = defaultdict(list)
    for part in sorted((part for part in observed if len(part.rows)), key=_step_s):
        if not (kept := sites[part.station]):
            kept.append(part)
        elif _step_s(part) < 23 * HOUR_S:
            kept_s = np.concatenate([one.time_s for one in kept])
            if (beyond := (part.time_s < kept_s.min()) | (part.time_s > kept_s.max())).any():
                kept.append(part.only(beyond))
    chosen = [part for kept in sites.values() for part in kept]
    chosen += [part.only(np.isnan(part.cover)) for part in parts if np.isnan(part.cover).any()]
    tally.skip("a finer table is used", count=row_count(parts) - row_count(chosen))
    return chosen


def _step_s(part: Series) -> float:
    steps_s = np.diff(np.unique(part.time_s))
    return float(np.median(steps_s)) if len(steps_s) else math.inf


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
