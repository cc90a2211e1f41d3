"""Which satellite can give key to which station in each slot, and how much."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Bools, Floats, Ints
from satlock_world.links.decoy_link import DecoyLink
from satlock_world.links.loss_table import read_loss_table
from satlock_world.orbits.ephemeris import Orbit
from satlock_world.orbits.geometry import STEP_S, Sites, Tracks, in_shadow, is_dark, sun_direction
from satlock_world.scenario.scenario import Scenario

_POSITIONS_PER_SPAN = 100_000


@dataclass(frozen=True, eq=False)
class Downlinks:
    """The downlinks that yield key in one span of slots."""

    end_slot: int
    slot: Ints
    satellite: Ints
    station: Ints
    transmittance: Floats
    """The mean transmittance over the slot."""
    bits: Floats
    position_km: Floats
    """The satellite's position at the middle of the slot."""


class LinkSamples(NamedTuple):
    """One station's links that may be allowed in some slots, sampled through each slot."""

    station: int
    satellite: Ints
    slot: Ints
    eta: Floats
    duration_s: Floats
    """[links, samples] The time that each sample stands for, or zero if the link is not allowed."""
    position_km: Floats
    """The satellite's position at the middle of the slot."""


def sample_links(
    scenario: Scenario, satellites: Sequence[Orbit]
) -> Iterator[tuple[int, list[LinkSamples]]]:
    """Yield the links a span at a time, each after its end slot, so memory follows the passes."""
    sites = Sites.of(scenario.stations)
    per_slot = len(satellites) * max(1.0, scenario.slot_s / STEP_S)
    span = max(1, int(_POSITIONS_PER_SPAN / per_slot))
    for first in range(0, scenario.slots, span):
        end = min(first + span, scenario.slots)
        yield end, list(_in_span(scenario, satellites, sites, first, end))


def find_downlinks(scenario: Scenario, satellites: Sequence[Orbit]) -> Iterator[Downlinks]:
    for end_slot, views in sample_links(scenario, satellites):
        found = []
        for station, satellite, slot, eta, duration_s, position_km in views:
            bits = np.floor(scenario.link.key_bits(eta, duration_s))
            columns = (
                slot,
                satellite,
                np.full(len(slot), station),
                eta.mean(axis=1),
                bits,
                position_km,
            )
            found.append([column[bits > 0] for column in columns])
        yield Downlinks(end_slot, *map(np.concatenate, zip(*found, strict=True)))


def transmittance(
    scenario: Scenario, sites: Sites, station: int, position_km: Floats, time_s: Floats
) -> tuple[Floats, Bools]:
    """Return the link's transmittance, and whether the mask and the night rules allow it at all."""
    sine, range_km = sites.look(station, position_km)
    allowed = sites.clearance(station, position_km) >= 0
    for kept in night_rules(scenario, sites, station, position_km, time_s).values():
        allowed &= kept
    elevation_deg = np.degrees(np.arcsin(np.clip(sine, 1e-9, 1)))
    link = scenario.link_at(station)
    if isinstance(link, DecoyLink) and link.loss_file:
        read_loss_table(link.loss_file).warn_of_doubts(scenario.stations[station].min_elevation_deg)
    eta = link.downlink(elevation_deg, range_km)
    return np.where(allowed, eta, 0.0), allowed


def night_rules(
    scenario: Scenario, sites: Sites, station: int, position_km: Floats, time_s: Floats
) -> dict[str, Bools]:
    """Return where each rule that applies is kept, under the name of what breaks it."""
    rules, kept = scenario.rules, {}
    if rules.night_only or rules.needs_shadow:
        sun = sun_direction(time_s)
        if rules.night_only:
            kept["daylight"] = is_dark(sites.up[station], sun)
        if rules.needs_shadow:
            kept["sunlit satellite"] = in_shadow(position_km, sun)
    return kept


def _in_span(
    scenario: Scenario, satellites: Sequence[Orbit], sites: Sites, first: int, end: int
) -> Iterator[LinkSamples]:
    start_s, slot_s = scenario.start_ms / 1000, scenario.slot_s
    tracks = Tracks(satellites, start_s + first * slot_s, start_s + end * slot_s)
    middle_s = start_s + (np.arange(first, end) + 0.5) * slot_s
    middle_km = tracks.at(np.arange(len(satellites))[:, None], middle_s[None, :])
    samples = scenario.link.samples(slot_s)
    offsets_s = ((np.arange(samples) + 0.5) / samples - 0.5) * slot_s
    for station in range(len(scenario.stations)):
        satellite, slot = np.nonzero(sites.could_rise(station, middle_km, offsets_s[-1]))
        time_s = middle_s[slot, None] + offsets_s
        position_km = tracks.at(satellite[:, None], time_s)
        eta, allowed = transmittance(scenario, sites, station, position_km, time_s)
        duration_s = allowed * slot_s / samples
        yield LinkSamples(
            station, satellite, slot + first, eta, duration_s, middle_km[satellite, slot]
        )
