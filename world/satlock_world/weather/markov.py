"""Markov cloud: each slot a station keeps its uniform draw, or else draws afresh."""

import numpy as np

from satlock_core.arrays import Bools, Floats
from satlock_core.mission.outlook import Outlook

_STREAM = 1  # keeps the sky apart from the other draws made with the same seed


def markov_sky(outlook: Outlook, seed: int) -> Bools:
    """[slots, stations] True where the draw is below the slot's chance of clear sky."""
    slots, stations = outlook.clear_chance.shape
    rng = np.random.default_rng([_STREAM, seed])
    fresh, change = rng.random((slots, 2, stations)).swapaxes(0, 1)
    draws = _held(fresh, change >= outlook.persistence)
    if outlook.flicker:
        own, kind, change = rng.random((3, slots, stations))
        begins = change >= outlook.spell_persistence
        draws = np.where(_held(kind, begins) < outlook.flicker, _held(own, begins), draws)
    return draws < outlook.clear_chance


def _held(fresh: Floats, redrawn: Bools) -> Floats:
    """[slots, stations] The value of the latest slot that was redrawn, or else of the first."""
    latest = np.maximum.accumulate(np.where(redrawn, np.arange(len(fresh))[:, None], 0), axis=0)
    return np.take_along_axis(fresh, latest, axis=0)
