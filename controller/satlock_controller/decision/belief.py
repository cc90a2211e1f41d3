"""What a reading says of a later sky, and the draws that sample it."""

from typing import Protocol

import numpy as np

from satlock_controller.decision.kernels import routine
from satlock_core.arrays import Floats
from satlock_core.mission.outlook import clear_chance_after, draw_memory, same_draw_clear


class OutlookArrays(Protocol):
    """The outlook, as the arrays of either unit hold it."""

    @property
    def clear_chance(self) -> Floats: ...
    @property
    def persistence(self) -> Floats: ...
    @property
    def levels(self) -> Floats: ...
    @property
    def flicker(self) -> float: ...
    @property
    def spell_persistence(self) -> float: ...


def even_draws(samples: int, count: int) -> Floats:
    """Return draws [samples, count], with each column spread evenly from 0 to 1.

    They are always the same, so that choices change only with the facts.
    """
    evenly = np.tile((np.arange(samples)[:, None] + 0.5) / samples, count)
    return np.ascontiguousarray(np.random.default_rng(0).permuted(evenly, axis=0))


@routine
def memory_over(arrays: OutlookArrays, station: int, slots: int) -> float:
    """Return the chance that a station has the same draw so many slots later."""
    slow: float = arrays.persistence[station] ** slots
    if not arrays.flicker:
        return slow
    return draw_memory(slow, arrays.spell_persistence**slots, arrays.flicker)


@routine
def clear_given(arrays: OutlookArrays, station: int, seen: float, then: int, slot: int) -> float:
    """Return the chance of clear sky in `slot`, if that chance was `seen` in the slot `then`."""
    kept = same_draw_clear(seen, arrays.levels[then, station], arrays.levels[slot, station])
    usual: float = arrays.clear_chance[slot, station]
    return clear_chance_after(kept, usual, memory_over(arrays, station, abs(slot - then)))
