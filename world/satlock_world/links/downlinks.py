"""Which satellite can give key to which station in each slot, and how much."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from satlock_core.arrays import Bools, Floats, Ints
from satlock_world.orbits.elements import Elements
from satlock_world.orbits.geometry import STEP_S, Sites, Tracks, is_night
from satlock_world.scenario.schema import Scenario

_POSITIONS_PER_SPAN = 100_000


@dataclass(frozen=True, eq=False)
class Downlinks:
    """Those that yield key, in one span of slots."""

    end_slot: int
    slot: Ints
    satellite: Ints
    station: Ints
    transmittance: Floats
    """The mean over the slot."""
    bits: Floats
    position_km: Floats
    """The satellite's, at the middle of the slot."""


def find_downlinks(scenario: Scenario, satellites: Sequence[Elements]) -> Iterator[Downlinks]:
    """Work through the window a span at a time, so that memory follows the contacts."""
    sites = Sites.of(scenario.stations)
    per_slot = len(satellites) * max(1.0, scenario.slot_s / STEP_S)
    span = max(1, int(_POSITIONS_PER_SPAN / per_slot))
    for first in range(0, scenario.slots, span):
        yield _in_span(scenario, satellites, sites, first, min(first + span, scenario.slots))


def transmittance(
    scenario: Scenario, sites: Sites, station: Ints | int, position_km: Floats, time_s: Floats
) -> tuple[Floats, Bools]:
    """The link's transmittance, and whether the mask and the night rule allow it at all."""
    sine, range_km = sites.look(station, position_km)
    allowed = sine >= sites.mask_sine[station]
    if scenario.rules.night_only:
        allowed &= is_night(sites.up[station], position_km, time_s)
    eta = scenario.link.downlink(np.degrees(np.arcsin(np.clip(sine, 1e-9, 1))), range_km)
    return np.where(allowed, eta, 0.0), allowed


def _in_span(
    scenario: Scenario, satellites: Sequence[Elements], sites: Sites, first: int, end: int
) -> Downlinks:
    start_s, slot_s = scenario.start_ms / 1000, scenario.slot_s
    tracks = Tracks(satellites, start_s + first * slot_s, start_s + end * slot_s)
    middle_s = start_s + (np.arange(first, end) + 0.5) * slot_s
    middle_km = tracks.at(np.arange(len(satellites))[:, None], middle_s[None, :])
    samples = scenario.link.samples(slot_s)
    offsets_s = ((np.arange(samples) + 0.5) / samples - 0.5) * slot_s
    found = []
    for station in range(len(scenario.stations)):
        satellite, slot = np.nonzero(sites.could_rise(station, middle_km, offsets_s[-1]))
        time_s = middle_s[slot, None] + offsets_s
        position_km = tracks.at(satellite[:, None], time_s)
        eta, allowed = transmittance(scenario, sites, station, position_km, time_s)
        bits = np.floor(scenario.link.key_bits(eta, allowed * slot_s / samples))
        columns = slot, satellite, np.full(len(slot), station), eta.mean(axis=1), bits
        found.append([column[bits > 0] for column in columns])
    slot, satellite, stations, eta, bits = map(np.concatenate, zip(*found, strict=True))
    return Downlinks(end, slot + first, satellite, stations, eta, bits, middle_km[satellite, slot])
