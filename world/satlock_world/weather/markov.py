"""Markov cloud: each slot a station keeps its uniform draw, or else draws afresh."""

import numpy as np

from satlock_core.arrays import Bools, Floats
from satlock_core.mission.outlook import Outlook

_STREAM = 1  # keeps the sky apart from the other draws made with the same seed
_DRAWS_PER_SPAN = 100_000


def markov_sky(outlook: Outlook, seed: int) -> Bools:
    """Return whether each draw [slots, stations] is below its slot's chance of clear sky.

    It is drawn a span at a time, since the draws take far more memory than the sky.
    """
    slots, stations = outlook.clear_chance.shape
    sky, span = np.empty((slots, stations), dtype=bool), max(1, _DRAWS_PER_SPAN // stations)
    # The seed's numbers go to the slow draws and their changes, then to each part of the spells.
    slow_rng, own_rng, kind_rng, spell_rng = (
        _generator(seed, skipped=tables * sky.size) for tables in (0, 2, 3, 4)
    )
    slow = own = kind = np.zeros((0, stations))
    for first in range(0, slots, span):
        chance = outlook.clear_chance[first : first + span]
        fresh, change = slow_rng.random((len(chance), 2, stations)).swapaxes(0, 1)
        draws = slow = _held(slow, fresh, change >= outlook.persistence)
        if outlook.flicker:
            begins = spell_rng.random(chance.shape) >= outlook.spell_persistence
            own = _held(own, own_rng.random(chance.shape), begins)
            kind = _held(kind, kind_rng.random(chance.shape), begins)
            draws = np.where(kind < outlook.flicker, own, slow)
        sky[first : first + span] = draws < chance
    return sky


def _generator(seed: int, skipped: int) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64([_STREAM, seed]).advance(skipped))


def _held(before: Floats, fresh: Floats, redrawn: Bools) -> Floats:
    """Return the value [slots, stations] of the latest slot that was redrawn.

    Until one is, the last value of the span `before` holds. With no such span, the first slot
    counts as redrawn.
    """
    values = np.concatenate([before[-1:] if len(before) else fresh[:1], fresh])
    rows = np.where(redrawn, np.arange(1, len(values))[:, None], 0)
    return np.take_along_axis(values, np.maximum.accumulate(rows, axis=0), axis=0)
