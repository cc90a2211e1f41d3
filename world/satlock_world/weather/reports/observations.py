"""From a file's reports to its samples, with a count of the rows and layers that are left out."""

from collections.abc import Callable, Collection, Mapping, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from satlock_core import limits
from satlock_core.arrays import NONE, Bools, Floats, Ints, distinct
from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_world.parsing.repeats import numbered, rows_of_each
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.cloud_record import Place
from satlock_world.weather.reports.sky import Sky
from satlock_world.weather.samples import Samples, Series
from satlock_world.weather.sampling import HOUR_S

Observation = tuple[str, float, Sky, int]
"""A report's station, its time in seconds of UTC, its sky, and a number that tells its place."""

_ROUTINE_STEP_S = HOUR_S
_SKIPPED = "", "replaced by a correction", "between fuller reports"
_KEPT, _REPLACED, _BETWEEN = range(3)
_CAVOK_FT = 5000
_TOLERATED_LOSS = 0.01  # of layers; less than of rows, since these are known to hold cloud
_TOLERATED_CLASHES = 0.1  # a special report may share its minute with a routine one
_NO_HEIGHT = "no height for ignore_cloud_above_ft to go by, so counted as low"


class _Verdict(NamedTuple):
    cover: float | None
    low_cloud_only: bool
    why: str
    spare: bool
    """Whether the report is wanted only where the record would otherwise have a gap."""


def check_run(line: int, latest: int, path: Path) -> None:
    """Refuse a file at a line that is very far below that of the `latest` report."""
    if line - latest > limits.OTHER_LINES:
        raise InputError(
            f"{path}: has no report in the {limits.OTHER_LINES:,} lines from line {latest + 1}, "
            "so the rest was not read; remove those lines"
        )


def samples_of(
    observations: Sequence[Observation],
    where: Callable[[int], str],
    path: Path,
    settings: WeatherSettings,
    tally: Tally,
    places: Mapping[str, Place | None] | None = None,
    *,
    merged: bool = False,
) -> list[Series]:
    """Return the samples of reports, and count in `tally` the reports that give none.

    A correction replaces its report. Many stations send messages without a sky between their
    routine reports, and those are no loss. A `merged` archive has several kinds of report for
    one time, which often differ.
    """
    names, site = _distinct(observations, 0)
    skies, sky = _distinct(observations, 2)
    time_s = np.fromiter(map(itemgetter(1), observations), float)
    index = np.fromiter(map(itemgetter(3), observations), np.int64)
    verdicts = [_verdict(one, settings) for one in skies]
    cover = np.array([one.cover for one in verdicts], float)[sky]
    low_only = np.array([one.low_cloud_only for one in verdicts], bool)[sky]
    spare = np.array([one.spare for one in verdicts], bool)[sky]
    skipped, site_rows = np.full(len(site), _KEPT), rows_of_each(site)
    for rows in site_rows if spare.any() else ():
        skipped[rows[spare[rows] & _are_amid(time_s[rows], time_s[rows[~spare[rows]]])]] = _BETWEEN
    skipped[_replaced(site, time_s, sky, skies)] = _REPLACED
    for first in numbered(skipped.tolist())[0]:
        if reason := _SKIPPED[skipped[first]]:
            tally.skip(reason, where(index[first]), int((skipped == skipped[first]).sum()))

    def report_layers(stations: Collection[str]) -> None:
        """Tally the layers, which is done only when it is known which station is wanted."""
        layers = Tally(path, of="layers")
        firsts, alike = distinct(site, sky, skipped)
        for first, reports in sorted(
            zip(firsts.tolist(), np.bincount(alike).tolist(), strict=True)
        ):
            own, place = skies[sky[first]], where(index[first])
            every = reports * (len(own.layers) + own.unobserved_layers)
            if names[site[first]] not in stations:
                layers.skip("another site", count=every)
            elif skipped[first]:
                layers.skip(f"in a report {_SKIPPED[skipped[first]]}", place, every)
            else:
                _count_layers(own, verdicts[sky[first]].cover, reports, place, settings, layers)
        layers.report(_TOLERATED_LOSS, "the record may be too clear or too cloudy")

    samples = Samples(
        time_s,
        cover,
        where=lambda row: where(index[row]),
        why=lambda row: verdicts[sky[row]].why,
        low_cloud_only=low_only,
        report_layers=report_layers,
        tolerated_clashes=1 if merged else _TOLERATED_CLASHES,
    )
    return [
        Series(name, (places or {}).get(name), samples, rows[skipped[rows] == _KEPT])
        for name, rows in zip(names, site_rows, strict=True)
    ]


def _distinct(observations: Sequence[Observation], field: int) -> tuple[list[Any], Ints]:
    """Return the distinct values of a field, and which of them each observation has."""
    firsts, which = numbered(map(itemgetter(field), observations))
    return [observations[first][field] for first in firsts], which


def _verdict(sky: Sky, settings: WeatherSettings) -> _Verdict:
    """Judge a sky. One with a layer of unknown amount counts only if the others block it anyway."""
    limit_ft = settings.ignore_cloud_above_ft
    oktas = sky.oktas(limit_ft)
    cover = None if oktas is None else oktas / 8
    faults = [one.fault for one in sky.layers if one.fault and not one.is_above(limit_ft)]
    if faults and (cover or 0) < settings.blocked_cover:
        return _Verdict(None, False, faults[0], sky.stand_in)
    low_only = sky.low_cloud_only and not cover and (limit_ft is None or limit_ft > _CAVOK_FT)
    unplaced = limit_ft is not None and sky.has_unplaced_cloud(limit_ft)
    return _Verdict(cover, low_only, sky.why_none, cover is None or sky.stand_in or unplaced)


def _replaced(site: Ints, time_s: Floats, sky: Ints, skies: Sequence[Sky]) -> Bools:
    """Return whether each report differs from the last correction for its station and time."""
    corrections = np.flatnonzero(np.array([one.correction for one in skies], bool)[sky])
    _, reading = distinct(site, np.unique(time_s, return_inverse=True)[1])
    last = np.full(len(site), NONE)
    np.maximum.at(last, reading[corrections], corrections)
    return np.asarray((last[reading] != NONE) & (sky[last[reading]] != sky))


def _are_amid(time_s: Floats, routine_s: Floats) -> Bools:
    """Return whether each time is between two routine reports in a row, or close to one."""
    routine_s = np.concatenate([[-np.inf], np.sort(routine_s), [np.inf]])
    after = routine_s.searchsorted(time_s)
    since_s, until_s = time_s - routine_s[after - 1], routine_s[after] - time_s
    close = np.minimum(since_s, until_s) <= _ROUTINE_STEP_S / 4
    return np.asarray(close | (since_s + until_s <= _ROUTINE_STEP_S))


def _count_layers(
    sky: Sky, cover: float | None, reports: int, place: str, settings: WeatherSettings, tally: Tally
) -> None:
    limit_ft = settings.ignore_cloud_above_ft
    blocked_oktas = 8 * settings.blocked_cover
    tally.skip("in a trend or remarks", place, reports * sky.unobserved_layers)
    if limit_ft and sky.has_unplaced_cloud(limit_ft) and 8 * (cover or 0) >= blocked_oktas:
        tally.lose(_NO_HEIGHT, place, reports)
    for layer in sky.layers:
        if layer.is_above(limit_ft):
            tally.skip("above the chosen height", place, reports)
        elif cover is None and layer.fault:
            tally.lose(layer.fault, place, reports)
        elif cover is None:
            tally.skip("beside a layer that was lost", place, reports)
        elif layer.oktas is None:
            tally.skip(f"{layer.fault}, in a sky that is blocked anyway", place, reports)
        elif limit_ft and layer.base_ft is None and layer.oktas >= blocked_oktas:
            tally.lose(_NO_HEIGHT, place, reports)
        else:
            tally.use(reports)
