"""The basis bias, intensities and shares that give a set of passes most key."""

import itertools
from collections.abc import Collection
from typing import Any, Literal, get_args

import numpy as np
from scipy.optimize import minimize

from satlock_core.arrays import Floats
from satlock_core.errors import InputError
from satlock_world.links.decoy_link import DecoyLink
from satlock_world.orbits.constellation import load_satellites
from satlock_world.orbits.geometry import Sites, Tracks
from satlock_world.passes.downlinks import transmittance
from satlock_world.passes.listing import find_passes
from satlock_world.scenario.scenario import Scenario

Setting = Literal["key_basis_share", "intensities", "intensity_shares"]
SETTINGS: tuple[Setting, ...] = get_args(Setting)

_SAMPLES = 64  # of the link, through each pass
_PARTS = 16  # of a pass, by strength. A block may leave out the weakest.
_MOST_PASSES = 200  # beyond this, an even selection by strength stands for them all
_DIGITS = 4
_SEARCHES = 3
# The search's variables, each between 0 and 1: Px; the signal's intensity, and the decoy's as a
# share of it; the signal's share of the pulses, and the decoy's share of the rest.
_STARTS: dict[Setting, list[tuple[float, ...]]] = {
    "key_basis_share": [(0.35,), (0.5,), (0.7,), (0.9,)],
    "intensities": list(itertools.product((0.45, 0.65, 0.85), (0.12, 0.22, 0.35))),
    "intensity_shares": list(itertools.product((0.3, 0.55, 0.8), (0.6, 0.8))),
}


def sampled_passes(scenario: Scenario) -> tuple[Floats, Floats]:
    """Return the transmittances and durations [passes, samples] through passes with any signal."""
    passes = sorted((p for p in find_passes(scenario) if p.detections), key=lambda p: p.detections)
    picks = np.linspace(0, len(passes) - 1, min(len(passes), _MOST_PASSES)).round().astype(int)
    orbits, sites = {o.name: o for o in load_satellites(scenario)}, Sites.of(scenario.stations)
    eta, duration_s = np.zeros((2, len(picks), _SAMPLES))
    for row, one in enumerate(passes[pick] for pick in picks):
        sample_s = (one.set_s - one.rise_s) / _SAMPLES
        time_s = one.rise_s + sample_s * (np.arange(_SAMPLES) + 0.5)
        tracks = Tracks([orbits[one.satellite]], one.rise_s, one.set_s)
        position_km, station = tracks.at(np.array([0]), time_s), scenario.station(one.station)
        eta[row], allowed = transmittance(scenario, sites, station, position_km, time_s)
        duration_s[row] = allowed * sample_s
    return eta, duration_s


def best_settings(
    link: DecoyLink, eta: Floats, duration_s: Floats, held: Collection[Setting] = ()
) -> dict[str, Any]:
    """Return the settings that give most key, with each row of [passes, samples] as one block.

    They are the link's own if none beat those.

    Most settings give a weak pass no key at all, so Nelder-Mead starts from the best of a grid.
    """
    free = [name for name in SETTINGS if name not in held]
    own: dict[str, Any] = {name: getattr(link, name) for name in SETTINGS}
    part_eta, part_s = _in_parts(eta, duration_s)
    trimmed_eta = part_eta.repeat(_PARTS, axis=0)
    trimmed_s = (part_s[:, None, :] * np.triu(np.ones((_PARTS, _PARTS)))).reshape(-1, _PARTS)

    def key_bits(settings: dict[str, Any]) -> float:
        try:
            changed = link.changed(**settings)
        except InputError:  # such as a decoy no stronger than the weakest intensity
            return 0.0
        bits = changed.key_bits(trimmed_eta, trimmed_s)
        return float(bits.reshape(-1, _PARTS).max(axis=1).sum())

    def loss(x: Floats) -> float:
        return -key_bits(_settings(link, free, x))

    grid = [np.concatenate(parts) for parts in itertools.product(*(_STARTS[name] for name in free))]
    candidates = [own]
    for start in sorted(grid, key=loss)[:_SEARCHES]:
        bounds, options = [(0.01, 0.99)] * len(start), {"xatol": 1e-3, "fatol": np.inf}
        # A search that runs out of steps still returns its best point.
        found = minimize(loss, start, method="Nelder-Mead", bounds=bounds, options=options)
        candidates.append(own | _settings(link, free, found.x, _DIGITS))
    return max(candidates, key=key_bits)


def _settings(link: DecoyLink, free: list[Setting], x: Floats, digits: int = 15) -> dict[str, Any]:
    """Return the settings that the search's variables stand for.

    The weakest intensity stays, since it is what the source emits when it is switched off.
    """
    values, settings = iter(x.tolist()), dict[str, Any]()
    if "key_basis_share" in free:
        settings["key_basis_share"] = round(next(values), digits)
    if "intensities" in free:
        signal = round(next(values), digits)
        settings["intensities"] = signal, round(signal * next(values), digits), link.intensities[2]
    if "intensity_shares" in free:
        signal = round(next(values), digits)
        decoy = round((1 - signal) * next(values), digits)
        settings["intensity_shares"] = signal, decoy, round(1 - signal - decoy, digits)
    return settings


def _in_parts(eta: Floats, duration_s: Floats) -> tuple[Floats, Floats]:
    """Return the mean transmittance and duration [passes, _PARTS] of each part, weakest first.

    Counts are nearly linear in transmittance, so the mean loses little.
    """
    order, edges = np.argsort(eta, axis=1), np.arange(_PARTS) * eta.shape[1] // _PARTS
    exposure, part_s = (
        np.add.reduceat(np.take_along_axis(values, order, axis=1), edges, axis=1)
        for values in (eta * duration_s, duration_s)
    )
    return exposure / np.maximum(part_s, 1e-300), part_s
