"""Passes: when each satellite is above each station's mask, and the key of each as one block."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from satlock_core import limits
from satlock_core.arrays import Floats, Ints
from satlock_core.errors import InputError
from satlock_world.links.downlinks import transmittance
from satlock_world.orbits.constellation import load_satellites
from satlock_world.orbits.geometry import STEP_S, Sites, Tracks
from satlock_world.scenario.schema import Scenario

_POSITIONS_AT_ONCE = 100_000
_SAMPLES = 64  # of the link, through each pass
_TRIMS = range(0, _SAMPLES - 3, 4)  # how many of the weakest samples a block may leave out
_HALVINGS = 14  # from a minute down to 4 ms


class Pass(NamedTuple):
    rise_s: float
    set_s: float
    satellite: str
    station: str
    max_elevation_deg: float
    min_range_km: float
    detections: float
    key_bits: float


def find_passes(scenario: Scenario) -> list[Pass]:
    """In order of rise, and cut to the window."""
    satellites, sites = load_satellites(scenario), Sites.of(scenario.stations)
    start_s = scenario.start_ms / 1000
    batch = max(1, int(_POSITIONS_AT_ONCE * STEP_S / scenario.duration_s))
    passes: list[Pass] = []
    for first in range(0, len(satellites), batch):
        group = satellites[first : first + batch]
        tracks = Tracks(group, start_s, start_s + scenario.duration_s)
        for station, settings in enumerate(scenario.stations):
            satellite, rise_s, set_s = _windows(tracks, sites, station)
            figures = _figures(scenario, tracks, sites, station, satellite, rise_s, set_s)
            rows = zip(
                satellite, *(column.tolist() for column in (rise_s, set_s, *figures)), strict=True
            )
            passes += (
                Pass(up, down, group[s].name, settings.name, *rest) for s, up, down, *rest in rows
            )
        if len(passes) * len(satellites) / (first + len(group)) > limits.PASSES:
            raise InputError(
                f"{scenario.name}: more passes than the limit of {limits.PASSES:,}; "
                "shorten duration_s, or use fewer satellites or stations"
            )
    return sorted(passes)


def _windows(tracks: Tracks, sites: Sites, station: int) -> tuple[Ints, Floats, Floats]:
    """Each pass's satellite, rise and set."""
    times_s, last = tracks.times_s, len(tracks.times_s) - 1

    def height(satellite: Ints, time_s: Floats) -> Floats:
        return sites.clearance(station, tracks.at(satellite, time_s))

    def beside(step: Ints, by: int) -> Floats:
        return times_s[np.clip(step + by, 0, last)]

    sine = sites.clearance(station, tracks.position_km)
    above = sine >= 0
    edges = np.diff(above.astype(np.int8), prepend=0, append=0)
    (satellite, first_up), (_, first_down) = np.nonzero(edges == 1), np.nonzero(edges == -1)

    # A pass that barely clears the mask may fall wholly between two steps.
    around = np.pad(sine, ((0, 0), (1, 1)), constant_values=-3)
    brief, step = np.nonzero(~above & (sine > around[:, :-2]) & (sine >= around[:, 2:]))
    near = sites.could_rise(station, tracks.position_km[brief, step], STEP_S)
    brief, step = brief[near], step[near]
    peak_s = _peak(lambda time_s: height(brief, time_s), beside(step, -1), beside(step, 1))
    clears = height(brief, peak_s) >= 0
    step, peak_s = step[clears], peak_s[clears]

    satellite = np.append(satellite, brief[clears])
    inside_s = np.stack(
        [np.append(times_s[first_up], peak_s), np.append(times_s[first_down - 1], peak_s)]
    )
    outside_s = np.stack(
        [beside(np.append(first_up, step), -1), beside(np.append(first_down - 1, step), 1)]
    )
    for _ in range(_HALVINGS):
        middle_s = (inside_s + outside_s) / 2
        visible = height(satellite, middle_s) >= 0
        inside_s, outside_s = (
            np.where(visible, middle_s, inside_s),
            np.where(visible, outside_s, middle_s),
        )
    return satellite, inside_s[0], inside_s[1]


def _peak(function: Callable[[Floats], Floats], low_s: Floats, high_s: Floats) -> Floats:
    """Where each of many single-peaked functions is highest, by bisecting on its slope."""
    for _ in range(_HALVINGS):
        middle_s = (low_s + high_s) / 2
        rising = function(middle_s + 0.01) > function(middle_s - 0.01)
        low_s, high_s = np.where(rising, middle_s, low_s), np.where(rising, high_s, middle_s)
    return (low_s + high_s) / 2


def _figures(
    scenario: Scenario,
    tracks: Tracks,
    sites: Sites,
    station: int,
    satellite: Ints,
    rise_s: Floats,
    set_s: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each pass's highest elevation, closest range, detections and key."""
    sample_s = (set_s - rise_s) / _SAMPLES
    time_s = rise_s[:, None] + sample_s[:, None] * (np.arange(_SAMPLES) + 0.5)
    position_km = tracks.at(satellite[:, None], time_s)

    def extreme(which: int, sign: int) -> Floats:
        def signed(at_s: Floats) -> Floats:
            return sign * sites.look(station, tracks.at(satellite, at_s))[which]

        best = np.argmax(sign * sites.look(station, position_km)[which], axis=1)
        near_s = rise_s + sample_s * (best + 0.5)
        return sign * signed(
            _peak(
                signed, np.maximum(rise_s, near_s - sample_s), np.minimum(set_s, near_s + sample_s)
            )
        )

    eta, allowed = transmittance(scenario, sites, station, position_km, time_s)
    detections = scenario.link.detections(eta, allowed * sample_s[:, None]).sum(axis=1)
    # A pass's low ends add more noise than key, so the best block may leave them out.
    eta = np.sort(eta, axis=1)
    duration_s = (eta > 0) * sample_s[:, None]
    blocks = [scenario.link.key_bits(eta[:, trim:], duration_s[:, trim:]) for trim in _TRIMS]
    highest_deg = np.degrees(np.arcsin(np.minimum(extreme(0, 1), 1)))
    return highest_deg, extreme(1, -1), detections, np.max(blocks, axis=0)
