"""From a file's reports to its samples, with a count of the rows and layers that are left out."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.cloud_record import Place, Sample
from satlock_world.weather.reports.sky import Sky

Observation = tuple[str, datetime, Sky, int]
"""A report's station, its time in UTC, its sky, and a number that tells its place in the file."""

_ROUTINE_STEP = timedelta(hours=1)
_CAVOK_FT = 5000
_TOLERATED_LOSS = 0.01  # of layers; less than of rows, since these are known to hold cloud
_NO_HEIGHT = "no height for ignore_cloud_above_ft to go by, so counted as low"


class _Verdict(NamedTuple):
    cover: float | None
    low_cloud_only: bool
    why: str
    spare: bool
    """Whether the report is wanted only where the record would otherwise have a gap."""


def check_count(reports: int, path: object) -> None:
    """Refuse a file with more reports than can be read quickly."""
    if reports > limits.REPORTS:
        raise InputError(
            f"{path}: holds more than the limit of {limits.REPORTS:,} reports; "
            "cut it down to the stations and dates that you need"
        )


def samples_of(
    observations: Sequence[Observation],
    where: Callable[[int], str],
    path: Path,
    settings: WeatherSettings,
    tally: Tally,
    places: Mapping[str, Place | None] | None = None,
) -> list[Sample]:
    """Return the samples of reports, and count in `tally` the reports that give none.

    A correction replaces its report. Many stations send messages without a sky between their
    routine reports, and those are no loss.
    """
    verdicts = {sky: _verdict(sky, settings) for sky in {one[2] for one in observations}}
    corrections = {(station, time): sky for station, time, sky, _ in observations if sky.correction}
    routine, places = _routine_times(observations, verdicts), places or {}
    layers = _LayerCount(path, settings, verdicts, where)
    report_layers = layers.report
    samples = []
    for station, time, sky, index in observations:
        cover, low_only, why, spare = verdicts[sky]
        skipped = ""
        if corrections and corrections.get((station, time), sky) is not sky:
            skipped = "replaced by a correction"
        elif spare and _is_amid(time, routine.get(station, ())):
            skipped = "between fuller reports"
        layers.add(station, sky, skipped, index)
        if skipped:
            tally.skip(skipped, where(index))
        else:
            row, place = where(index) if cover is None else None, places.get(station)
            samples.append(
                Sample(station, time, cover, place, None, low_only, row, why, None, report_layers)
            )
    return samples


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


def _routine_times(
    observations: Sequence[Observation], verdicts: Mapping[Sky, _Verdict]
) -> dict[str, list[datetime]]:
    """Return each station's times of a full report, in order, if any report is a spare one."""
    times = defaultdict(list)
    if any(verdict.spare for verdict in verdicts.values()):
        full = {sky for sky, one in verdicts.items() if one.cover is not None and not one.spare}
        for station, time, sky, _ in observations:
            if sky in full:
                times[station].append(time)
    for station_times in times.values():
        station_times.sort()
    return times


def _is_amid(time: datetime, routine: Sequence[datetime]) -> bool:
    after = bisect_left(routine, time)
    around = routine[max(after - 1, 0) : after + 1]
    if len(around) == 2 and around[1] - around[0] <= _ROUTINE_STEP:
        return True
    return any(abs(other - time) <= _ROUTINE_STEP / 4 for other in around)


@dataclass
class _LayerCount:
    """A file's layers, which are tallied only when it is known which station is wanted."""

    path: Path
    settings: WeatherSettings
    verdicts: Mapping[Sky, _Verdict]
    where: Callable[[int], str]
    _alike: dict[tuple[str, Sky, str], list[int]] = field(default_factory=dict)
    """How many reports have that station, sky and reason to be skipped, and the first of them."""

    def add(self, station: str, sky: Sky, skipped: str, index: int) -> None:
        self._alike.setdefault((station, sky, skipped), [0, index])[0] += 1

    def report(self, stations: Collection[str]) -> None:
        tally = Tally(self.path, of="layers")
        for (station, sky, skipped), (reports, first) in self._alike.items():
            every = reports * (len(sky.layers) + sky.unobserved_layers)
            if station not in stations:
                tally.skip("another site", count=every)
            elif skipped:
                tally.skip(f"in a report {skipped}", self.where(first), every)
            else:
                self._count(sky, reports, self.where(first), tally)
        tally.report(_TOLERATED_LOSS, "the record may be too clear or too cloudy")

    def _count(self, sky: Sky, reports: int, place: str, tally: Tally) -> None:
        limit_ft, cover = self.settings.ignore_cloud_above_ft, self.verdicts[sky].cover
        blocked_oktas = 8 * self.settings.blocked_cover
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
