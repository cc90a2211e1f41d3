"""Two-state Markov cloud: each slot a station keeps its sky, or else draws it afresh."""

import numpy as np

from satlock_core.arrays import Bools
from satlock_core.mission.outlook import Outlook

_STREAM = 1  # keeps the sky apart from the other draws made with the same seed


def markov_sky(outlook: Outlook, seed: int) -> Bools:
    """[slots, stations] True where clear. The first slot follows the stationary law."""
    slots, stations = outlook.clear_chance.shape
    draws = np.random.default_rng([_STREAM, seed]).random((slots, 2, stations))
    fresh = draws[:, 0] < outlook.clear_chance
    redrawn = draws[:, 1] >= outlook.persistence
    last_draw = np.maximum.accumulate(np.where(redrawn, np.arange(slots)[:, None], 0), axis=0)
    return np.take_along_axis(fresh, last_draw, axis=0)
