"""When the stations have the satellites in radio view."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from satlock_core.arrays import Ints
from satlock_core.errors import InputError
from satlock_core.mission.coverage import NEVER, Radio
from satlock_world.orbits.ephemeris import Ephemeris, Orbit
from satlock_world.orbits.geometry import Sites, Tracks
from satlock_world.scenario.scenario import Scenario

_AFTER_THE_END_S = 2 * 86_400
"""How far past the window each satellite's next command pass is looked for."""
_POSITIONS_AT_ONCE = 200_000


def find_radio(scenario: Scenario, satellites: Sequence[Orbit]) -> Radio | None:
    if scenario.radio is None:
        return None
    command_stations = tuple(sorted(set(map(scenario.station, scenario.radio.command_stations))))
    lowest_sine = math.sin(math.radians(scenario.radio.min_elevation_deg))
    slots = scenario.slots + math.ceil(_AFTER_THE_END_S / scenario.slot_s)
    spans = []
    for satellite, orbit in enumerate(satellites):
        seen = np.concatenate(list(_seen(scenario, orbit, lowest_sine, slots)), axis=1)
        if not np.isin(seen[0], command_stations).any():
            raise InputError(
                f"{scenario.name}: radio: no command station ever sees {orbit.name}; "
                "add one that does, or lower radio.min_elevation_deg"
            )
        station, slot = seen[:, np.lexsort(seen[::-1])]
        begins = (np.diff(station, prepend=-1) != 0) | (np.diff(slot, prepend=-1) != 1)
        first, end = slot[begins], slot[np.roll(begins, -1)] + 1
        spans.append(np.stack([np.full_like(first, satellite), station[begins], first, end]))
    table = np.concatenate(spans, axis=1)
    table = table[:, np.argsort(table[2], kind="stable")]
    radio = Radio(command_stations, *table)
    for satellite, orbit in enumerate(satellites):
        cut_short = _known_slots(scenario, orbit, slots) < slots
        if cut_short and radio.next_command_pass(satellite, scenario.slots)[0] == NEVER:
            raise InputError(
                f"{orbit.place}: the ephemeris of {orbit.name} ends before its first command pass "
                "after the window, which brings down the last reports; "
                "shorten duration_s, or get a longer ephemeris"
            )
    return radio.between(0, scenario.slots)


def _known_slots(scenario: Scenario, orbit: Orbit, slots: int) -> int:
    """Return how many of the slots the orbit reaches through."""
    if not isinstance(orbit, Ephemeris):
        return slots
    start_s = scenario.start_ms / 1000
    known = int((orbit.covered_until_s(start_s) - start_s) / scenario.slot_s)
    return min(slots, max(known, scenario.slots))


def _seen(scenario: Scenario, orbit: Orbit, lowest_sine: float, slots: int) -> Iterator[Ints]:
    """Yield stations, and slots at both ends of which they see the satellite, as [2, some]."""
    sites = Sites.of(scenario.stations)
    slots = _known_slots(scenario, orbit, slots)
    for first in range(0, slots, _POSITIONS_AT_ONCE):
        edges = np.arange(first, min(first + _POSITIONS_AT_ONCE, slots) + 1)
        time_s = scenario.start_ms / 1000 + edges * scenario.slot_s
        position_km = Tracks([orbit], time_s[0], time_s[-1]).at(0 * edges, time_s)
        for station in range(len(scenario.stations)):
            above = sites.look(station, position_km)[0] >= lowest_sine
            slot = first + np.flatnonzero(above[:-1] & above[1:])
            yield np.stack([np.full_like(slot, station), slot])
