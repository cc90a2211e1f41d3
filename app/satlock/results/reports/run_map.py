"""A run on the map: where each satellite was while it served a station."""

from collections.abc import Iterator

import numpy as np

from satlock.results.reports.world_map import WorldMap, ground_track
from satlock.results.run_record import RunRecord

MOST_TRACKS = 200
_Served = Iterator[tuple[int, int, int, int]]
"""Satellite, station, first slot and end."""


def run_map(run: RunRecord) -> WorldMap | None:
    mission = run.mission
    if mission.geometry is None:
        return None
    sites = zip(mission.stations, mission.geometry.sites, strict=True)
    world = WorldMap({name: (site.latitude_deg, site.longitude_deg) for name, site in sites})
    for name, clear in zip(mission.stations, run.sky.mean(axis=0), strict=True):
        world.add_station(name, "clear" if clear >= 0.5 else "cloud", f"clear {clear:.0%}")
    served = list(_SERVED[mission.unit](run))
    for satellite, station, start, end in served[:: -(-len(served) // MOST_TRACKS) or 1]:
        name = mission.satellites[satellite]
        times_ms = np.linspace(mission.time_ms(start), mission.time_ms(end), 9)
        if name in mission.tles and len(track := ground_track(mission.tles[name], times_ms)):
            world.add_track(f"{name} to {mission.stations[station]}", track)
            world.add_link(mission.stations[station], track[len(track) // 2])
    return world


def _contacts(run: RunRecord) -> _Served:
    yield from run.flight.chosen.tolist()


def _slots(run: RunRecord) -> _Served:
    table = run.mission.options
    for option in run.flight.chosen:
        satellites, slot = table.satellites_of(option), int(table.slot[option])
        ends = zip((satellites[0], satellites[-1]), table.stations_of(option), strict=False)
        for satellite, station in ends:
            yield satellite, station, slot, slot + 1


_SERVED = {"contact": _contacts, "slot": _slots}
