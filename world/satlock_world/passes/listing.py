"""Passes: when each satellite is above each station's mask, and the key of each as one block."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from satlock_core import limits
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.errors import InputError
from satlock_world.links.decoy_link import DecoyLink
from satlock_world.orbits.constellation import load_satellites
from satlock_world.orbits.geometry import STEP_S, Sites, Tracks
from satlock_world.passes.downlinks import night_rules, transmittance
from satlock_world.scenario.scenario import Link, Scenario

_POSITIONS_AT_ONCE = 100_000
_SAMPLES = 64  # of the link, through each pass
_TRIMS = range(0, _SAMPLES - 3, 4)  # how many of the weakest samples a block may leave out
_DECILE_SIGMAS = 1.2816  # one night in ten is this much worse, and one this much better
_ENDLESS_S = 1e9  # a block this long has no finite-size cost to speak of
_HORIZON_STEP_S, _HORIZON_STEPS = 1.0, 600  # a long pass takes longer steps, of up to a minute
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
    """The key on a median night."""
    key_bits_p10: float
    key_bits_p90: float
    peak_sifted_hz: float
    qber: float
    """The error rate over all the pass's detections, or 0 if it has none."""
    rise_azimuth_deg: float
    peak_azimuth_deg: float
    set_azimuth_deg: float
    no_key_reason: str
    """The reason that the pass gives no key, or nothing if it gives some."""


def find_passes(scenario: Scenario) -> list[Pass]:
    """Return the scenario's passes in order of rise, cut to the window."""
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
    """Return each pass's satellite, rise and set."""
    windows = _above_mask(tracks, sites, station)
    has_horizon = len(sites.horizons_deg[station])
    return _above_horizon(tracks, sites, station, *windows) if has_horizon else windows


def _above_mask(tracks: Tracks, sites: Sites, station: int) -> tuple[Ints, Floats, Floats]:
    times_s, last = tracks.times_s, len(tracks.times_s) - 1

    def height(satellite: Ints, time_s: Floats) -> Floats:
        return sites.above_mask(station, tracks.at(satellite, time_s))

    def beside(step: Ints, by: int) -> Floats:
        return times_s[np.clip(step + by, 0, last)]

    sine = sites.above_mask(station, tracks.position_km)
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
    rise_s, set_s = _edge(lambda time_s: height(satellite, time_s), inside_s, outside_s)
    return satellite, rise_s, set_s


def _above_horizon(
    tracks: Tracks, sites: Sites, station: int, satellite: Ints, rise_s: Floats, set_s: Floats
) -> tuple[Ints, Floats, Floats]:
    """Return the parts of passes that clear the horizon, which may hide them for only seconds."""

    def height(satellite: Ints, time_s: Floats) -> Floats:
        return sites.clearance(station, tracks.at(satellite, time_s))

    length_s = set_s - rise_s
    steps = np.clip(length_s / _HORIZON_STEP_S, 1, np.maximum(_HORIZON_STEPS, length_s / STEP_S))
    counts = np.ceil(steps).astype(np.int64) + 1
    whole = np.repeat(np.arange(len(counts)), counts)
    step, last = np.arange(len(whole)) - (np.cumsum(counts) - counts)[whole], counts[whole] - 1
    time_s = rise_s[whole] + length_s[whole] * step / last
    parts = np.array_split(np.arange(len(whole)), 1 + len(whole) // _POSITIONS_AT_ONCE)
    seen = np.concatenate([height(satellite[whole[part]], time_s[part]) >= 0 for part in parts])
    up = np.flatnonzero(seen & ((step == 0) | ~np.roll(seen, 1)))
    down = np.flatnonzero(seen & ((step == last) | ~np.roll(seen, -1)))
    outside = np.stack([up - (step[up] > 0), down + (step[down] < last[down])])
    owner = satellite[whole[up]]
    ends_s = _edge(lambda at_s: height(owner, at_s), time_s[np.stack([up, down])], time_s[outside])
    return owner, ends_s[0], ends_s[1]


def _edge(height: Callable[[Floats], Floats], inside_s: Floats, outside_s: Floats) -> Floats:
    """Return the times at which heights reach zero, by bisecting from inside and outside."""
    for _ in range(_HALVINGS):
        middle_s = (inside_s + outside_s) / 2
        visible = height(middle_s) >= 0
        inside_s, outside_s = (
            np.where(visible, middle_s, inside_s),
            np.where(visible, outside_s, middle_s),
        )
    return inside_s


def _peak(function: Callable[[Floats], Floats], low_s: Floats, high_s: Floats) -> Floats:
    """Return where each of many single-peaked functions is highest, by bisecting on its slope."""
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
) -> tuple[NDArray[Any], ...]:
    """Return the fields of each `Pass`, from its highest elevation on."""
    sample_s = (set_s - rise_s) / _SAMPLES
    time_s = rise_s[:, None] + sample_s[:, None] * (np.arange(_SAMPLES) + 0.5)
    position_km = tracks.at(satellite[:, None], time_s)

    def extreme(which: int, sign: int) -> Floats:
        """Return the position at which elevation (0) or range (1) times `sign` is most."""

        def signed(at_s: Floats) -> Floats:
            return sign * sites.look(station, tracks.at(satellite, at_s))[which]

        best = np.argmax(sign * sites.look(station, position_km)[which], axis=1)
        near_s = rise_s + sample_s * (best + 0.5)
        around_s = np.maximum(rise_s, near_s - sample_s), np.minimum(set_s, near_s + sample_s)
        return tracks.at(satellite, _peak(signed, *around_s))

    link, highest_km = scenario.link, extreme(0, 1)
    eta, allowed = transmittance(scenario, sites, station, position_km, time_s)
    counted = link.detections(eta, allowed * sample_s[:, None])
    detections = counted.sum(axis=1)
    key_bits = low_bits = high_bits = _best_block(link, eta, sample_s)
    if isinstance(link, DecoyLink) and link.scatter_db:
        gain = 10 ** (_DECILE_SIGMAS * link.scatter_db / 10)
        low_bits = _best_block(link, eta / gain, sample_s)
        high_bits = _best_block(link, np.minimum(1.0, eta * gain), sample_s)
    ends_km = tracks.at(satellite, rise_s), highest_km, tracks.at(satellite, set_s)
    rules = night_rules(scenario, sites, station, position_km, time_s)
    return (
        np.degrees(np.arcsin(np.minimum(sites.look(station, highest_km)[0], 1))),
        sites.look(station, extreme(1, -1))[1],
        detections,
        key_bits,
        low_bits,
        high_bits,
        link.detections(eta.max(axis=1), np.where(allowed.any(axis=1), 1.0, 0.0)) * link.sifting,
        (counted * link.qber(eta)).sum(axis=1) / np.maximum(detections, 1e-300),
        *(sites.azimuth_deg(station, one) for one in ends_km),
        _no_key_reason(link, eta, rules, key_bits),
    )


def _best_block(link: Link, eta: Floats, sample_s: Floats) -> Floats:
    """Return each pass's most key, leaving out its low ends if they add more noise than key."""
    eta = np.sort(eta, axis=1)
    duration_s = (eta > 0) * sample_s[:, None]
    blocks = [link.key_bits(eta[:, trim:], duration_s[:, trim:]) for trim in _TRIMS]
    return np.asarray(np.max(blocks, axis=0))


def _no_key_reason(
    link: Link, eta: Floats, rules: dict[str, Bools], key_bits: Floats
) -> NDArray[np.str_]:
    """Return the first reason that applies for each pass to give no key."""
    reasons, allowed = {"": key_bits >= 1}, np.ones(eta.shape, dtype=bool)
    for name, kept in rules.items():
        allowed &= kept
        reasons[name] = np.asarray(~allowed.any(axis=1))
    best = eta.max(axis=1, keepdims=True)
    reasons["too much loss"] = link.key_bits(best, np.full_like(best, _ENDLESS_S)) < 1
    return np.select(list(reasons.values()), list(reasons), "too few detections")
