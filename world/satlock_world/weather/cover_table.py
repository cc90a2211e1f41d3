"""The one way from a table of cloud cover, in any file format, to samples."""

import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from statistics import median
from typing import NamedTuple

from satlock_core.errors import InputError, SatlockWarning, suggest
from satlock_world.parsing.csv_tables import Sheet, key_of
from satlock_world.parsing.dates import parse_zone, to_utc
from satlock_world.scenario.schema import CloudColumns, WeatherSettings
from satlock_world.weather.cloud_record import Place, Sample
from satlock_world.weather.cover_columns import column_covers, cover_keys, is_ensemble
from satlock_world.weather.headings import IN_UTC
from satlock_world.weather.sites import row_places, row_sites
from satlock_world.weather.time_columns import row_moments, time_keys


class SiteHeader(NamedTuple):
    """What a file says about a site outside the table itself."""

    zone: tzinfo | None = None
    place: Place | None = None


def find_columns(
    keys: Collection[str], named: CloudColumns, open_meteo: bool = False
) -> tuple[list[str], list[str]] | None:
    """Return the keys of the time and the cover. A name not in this table is for another file."""
    times = [key_of(name) for name in named.time]
    if not times or not all(key in keys for key in times):
        times = time_keys(keys)
    cover = key_of(named.cover or "")
    covers = [cover] if cover and cover in keys else cover_keys(keys, open_meteo)
    return (times, covers) if times and covers else None


def table_samples(
    sheet: Sheet,
    path: Path,
    settings: WeatherSettings,
    stated: Mapping[str, SiteHeader],
    open_meteo: bool = False,
) -> list[Sample]:
    """Return a table's samples, or none if it has no time or no cover.

    `stated` is by site, with "" for any.
    """
    named = settings.columns or CloudColumns()
    found = find_columns(sheet.headings, named, open_meteo)
    if not found or not sheet.rows:
        return []
    _warn_of_absent(sheet, named, path)
    clock_keys, keys = found
    moments, clock_keys = row_moments(sheet.rows, clock_keys)
    unit = named.unit if not named.cover or keys == [key_of(named.cover)] else None
    columns = [column_covers(sheet, key, "percent" if open_meteo else unit, path) for key in keys]
    ensemble = len(keys) > 1 and is_ensemble(keys, open_meteo)
    if not ensemble and any(column != columns[0] for column in columns):
        raise InputError(
            f"{path}: {' and '.join(sheet.headings[key] for key in keys)} could each be the cover; "
            "choose with columns.cover under [weather] (--cover-column on the command line)"
        )
    places = row_places(sheet)
    if named.site and key_of(named.site) in sheet.headings:
        sites = [row.cells.get(key_of(named.site), "") for row in sheet.rows]
    else:
        sites = row_sites(sheet, moments, places, [*clock_keys, *keys])
    spellings: dict[str, str] = {}
    sites = [spellings.setdefault(site.casefold(), site) for site in sites]
    if any(sites) and not all(sites) and len(set(sites)) > 2:
        raise InputError(f"{sheet.rows[sites.index('')].place}: names no site; give each row one")
    in_utc = (clock_keys[0], keys[0]) in IN_UTC or any(
        key.endswith(("utc", "gmt")) for key in clock_keys
    )
    usual = parse_zone(settings.timezone, "weather.timezone") if settings.timezone else None
    by_site = defaultdict(list)
    for index, site in enumerate(sites):
        by_site[site].append(index)
    samples = []
    for site, indices in by_site.items():
        zone, place = stated.get(site) or stated.get("") or SiteHeader()
        times = to_utc([moments[i] for i in indices], UTC if in_utc else zone or usual, path)
        for index, time in zip(indices, times, strict=True):
            known = [cover for column in columns if (cover := column[index]) is not None]
            blocked = [cover >= settings.blocked_cover for cover in known]
            chance = sum(blocked) / len(known) if ensemble and known else None
            middle = median(known) if known else None
            samples.append(Sample(site, time, middle, places[index] or place, chance))
    _warn_of_repeats(samples, path)
    return samples


def _warn_of_absent(sheet: Sheet, named: CloudColumns, path: Path) -> None:
    for name in (*named.time, named.cover, named.site):
        if name and key_of(name) not in sheet.headings:
            warnings.warn(
                f"{path}: has no column {name!r}, so its usual headings are used; "
                f"{suggest(name, sheet.headings.values())}",
                SatlockWarning,
                stacklevel=2,
            )


def _warn_of_repeats(samples: Sequence[Sample], path: Path) -> None:
    seen: dict[tuple[str, datetime], float] = {}
    clashes = [
        s.time
        for s in samples
        if s.cover is not None and seen.setdefault((s.station, s.time), s.cover) != s.cover
    ]
    if clashes:
        warnings.warn(
            f"{path}: {len(clashes)} of its rows repeat a time with another cover, first "
            f"{clashes[0]:%Y-%m-%dT%H:%MZ}, and the cloudier counts; if a column holds the site or "
            "the hour, name it in columns under [weather] (--site-column, --time-column)",
            SatlockWarning,
            stacklevel=2,
        )
