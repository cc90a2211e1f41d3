"""A scenario's weather: the outlook that a plan may know, and the skies that a run flies."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from satlock_core.arrays import Bools, Floats
from satlock_core.errors import InputError, warn
from satlock_core.mission.outlook import Outlook
from satlock_core.names import Weather
from satlock_core.times import DAY_S
from satlock_world.scenario.scenario import Scenario
from satlock_world.scenario.schema import Station
from satlock_world.weather.cloud_files import station_record
from satlock_world.weather.cloud_record import PERSISTENCE_STEP_S, CloudRecord
from satlock_world.weather.markov import markov_sky
from satlock_world.weather.seasons import Seasons, why_untypical

_SPELL_S = 170  # the mean, fitted to a month of one-minute readings at Payerne


class Climate:
    """A scenario's outlook and skies.

    A method's `day` moves the window through the cloud files by whole days, while the orbits stay.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._records: dict[tuple[Path, str], CloudRecord] = {}
        self._seasons: dict[str, Seasons] = {}
        unknown = [
            station.name
            for station in scenario.stations
            if station.cloud_probability is None
            and not (station.cloud_file or station.forecast_file)
        ]
        if unknown:
            warn(
                f"{scenario.name}: no cloud_probability or cloud file for {', '.join(unknown)}, "
                "so the sky there is taken as always clear"
            )

    def outlook(self, day: int = 0) -> Outlook:
        scenario = self._scenario
        usual = scenario.weather.persistence
        persistence = [usual if s.persistence is None else s.persistence for s in scenario.stations]
        clear = np.empty((scenario.slots, len(scenario.stations)))
        for index, station in enumerate(scenario.stations):
            clear[:, index] = 1 - self._cloud_chance(station, day)
        flicker = scenario.weather.flicker
        return Outlook(
            clear_chance=clear,
            persistence=np.array(persistence) ** (scenario.slot_s / PERSISTENCE_STEP_S),
            forecast=None if (clear == clear[0]).all() else clear,
            flicker=flicker,
            spell_persistence=math.exp(-scenario.slot_s / _SPELL_S) if flicker else 1.0,
        )

    @property
    def outlook_moves(self) -> bool:
        """Whether another `day` may have another outlook."""
        return any(
            s.forecast_file
            or (
                s.cloud_file
                and s.cloud_probability is None
                and self._seasons_of(s.cloud_file, s).varies
            )
            for s in self._scenario.stations
        )

    def related_days(self) -> float:
        """Return over how many days' shift two windows of the records still share their cloud.

        A window of L days, over cloud whose correlation falls by e in τ days, varies as slowly as
        one of √(L² + 12τ²) days over cloud with no memory.
        """
        scenario, persistence = self._scenario, 0.0
        for station in scenario.stations:
            if station.cloud_file:
                record = self._record(station.cloud_file, station)
                own = record.persistence(scenario.weather.blocked_cover)
                persistence = max(persistence, own or 0.0)
        lasts_s = PERSISTENCE_STEP_S / max(1 - persistence, 1e-9)
        return math.hypot(scenario.slots * scenario.slot_s, math.sqrt(12) * lasts_s) / DAY_S

    def sky(self, weather: Weather, outlook: Outlook, seed: int, day: int = 0) -> Bools:
        """Return whether the sky is clear, as [slots, stations]."""
        if weather == "clear":
            return np.ones(outlook.clear_chance.shape, dtype=bool)
        if weather == "markov":
            return markov_sky(outlook, seed)
        covers = []
        for station in self._scenario.stations:
            if station.cloud_file is None:
                raise InputError(
                    f"{self._scenario.name}: recorded weather needs a cloud_file for every "
                    f"station, and {station.name} has none"
                )
            covers.append(self._cover(self._record(station.cloud_file, station), day))
        return np.asarray(np.stack(covers, axis=1) < self._scenario.weather.blocked_cover)

    def _cloud_chance(self, station: Station, day: int) -> Floats:
        """Return the chance of cloud: the forecast, the stated one, or else the record's."""
        if station.forecast_file:
            forecast = self._record(station.forecast_file, station)
            if forecast.chance is not None:
                forecast = replace(forecast, cover=forecast.chance)
            return self._cover(forecast, day)
        if station.cloud_probability is None and station.cloud_file:
            return self._seasons_of(station.cloud_file, station).chance_at(self._middles_s(day))
        return np.full(self._scenario.slots, station.cloud_probability or 0.0)

    def _seasons_of(self, path: Path, station: Station) -> Seasons:
        if station.name not in self._seasons:
            record = self._record(path, station)
            self._seasons[station.name] = Seasons(record, self._scenario.weather.blocked_cover)
            if cause := why_untypical(record, self._middles_s(0)):
                warn(
                    f"{path}: {cause}, so the outlook at {station.name} may be far out; "
                    "get a fuller record, or state a cloud_probability"
                )
        return self._seasons[station.name]

    def _cover(self, record: CloudRecord, day: int) -> Floats:
        return record.cover_at(self._middles_s(day), self._scenario.weather.max_gap_s)

    def _middles_s(self, day: int) -> Floats:
        """Return the time of the middle of each slot."""
        scenario = self._scenario
        middles_s = scenario.start_ms / 1000 + (np.arange(scenario.slots) + 0.5) * scenario.slot_s
        return middles_s + day * DAY_S

    def _record(self, path: Path, station: Station) -> CloudRecord:
        key = path, station.name
        if key not in self._records:
            self._records[key] = station_record(path, station, self._scenario.weather)
        return self._records[key]
