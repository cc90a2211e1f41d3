"""What is known of the sky in advance, and what a reading adds to it.

Each station holds a uniform draw, and is clear while that is below its forecast's chance.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from satlock_core.arrays import Bools, Floats, Ints, expand

Chance = TypeVar("Chance", float, Floats)
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Outlook:
    """What is known of the sky in advance."""

    clear_chance: Floats
    """[slots, stations] The chance of clear sky."""
    persistence: Floats
    """[stations] The chance that the sky keeps its slow draw from one slot to the next."""
    forecast: Floats | None = None
    """[slots, stations] The chance of clear sky before any reading, or None if it is steady."""
    flicker: float = 0.0
    """The share of spells that take a draw of their own."""
    spell_persistence: float = 1.0
    """The chance that a spell goes on from one slot to the next."""

    @property
    def levels(self) -> Floats:
        """[slots, stations] The forecast for `same_draw_clear`, with zeros for a steady one."""
        return np.zeros(self.clear_chance.shape) if self.forecast is None else self.forecast

    def until(self, end: int) -> "Outlook":
        """Return the outlook for the slots before `end`."""
        forecast = None if self.forecast is None else self.forecast[:end]
        return replace(self, clear_chance=self.clear_chance[:end], forecast=forecast)

    def after(self, slot: int, last_seen: Bools) -> "Outlook":
        """Return the outlook from `slot` on, knowing the sky of the slot before it."""
        later, station = np.arange(slot, len(self.clear_chance))[:, None], np.arange(len(last_seen))
        chance = self.given(last_seen.astype(float), station, later, later - slot + 1)
        forecast = None if self.forecast is None else self.forecast[slot:]
        return replace(self, clear_chance=chance, forecast=forecast)

    def given(
        self, seen: Floats | float, station: Ints | int, slot: Ints | int, age: Ints | int
    ) -> Floats:
        """Return the chance of clear sky in a slot, if it was `seen` clear (1) or not (0) `age`
        slots before.

        A reading from before the first slot is taken to have had that slot's forecast.
        """
        slow, spell = self.persistence[station] ** age, np.asarray(self.spell_persistence**age)
        kept = self._same_draw_clear(seen, station, np.maximum(slot - age, 0), slot)
        memory = draw_memory(slow, spell, self.flicker)
        return clear_chance_after(kept, self.clear_chance[slot, station], memory)

    def stays_clear(self, station: Ints, first: Ints, end: Ints) -> Floats:
        """Return the chance that each station is clear in every slot from `first` up to `end`."""
        if self.flicker:
            return self._stays_clear_in_flicker(station, first, end)
        which, slot = expand(first + 1, end - first - 1)
        chance: Floats = self.clear_chance[first, station]
        np.multiply.at(chance, which, self._slow_step(1.0, station[which], slot))
        return chance

    def _stays_clear_in_flicker(self, station: Ints, first: Ints, end: Ints) -> Floats:
        """Follow the three ways of having been clear so far: on the slow draw, or on a spell's own
        draw while the slow one is clear (`both`) or blocked (`masked`).
        """
        start, flicker, lasts = (
            self.clear_chance[first, station],
            self.flicker,
            self.spell_persistence,
        )
        ways = start * np.array(
            [np.full(len(start), 1 - flicker), flicker * start, flicker * (1 - start)]
        )
        for ahead in range(1, (end - first).max(initial=0)):
            going = np.flatnonzero(first + ahead < end)
            at, slot, (slow, both, masked) = station[going], first[going] + ahead, ways[:, going]
            stays, clears = self._slow_step(1.0, at, slot), self._slow_step(0.0, at, slot)
            total, spell = slow + both + masked, both + masked
            slow, both = slow * stays, both * stays + masked * clears
            held = lasts * self._same_draw_clear(1.0, at, slot - 1, slot)
            fresh = (1 - lasts) * flicker * self.clear_chance[slot, at]
            ways[:, going] = (
                lasts * slow + (1 - lasts) * (1 - flicker) * (slow + both),
                held * both + fresh * (slow + both),
                held * (spell - both) + fresh * (total - slow - both),
            )
        return np.asarray(np.clip(ways.sum(axis=0), 0, 1))

    def _slow_step(self, seen: float, station: Ints, slot: Ints) -> Floats:
        """Return the chance that the slow draw is clear in a slot, given its state just before."""
        kept = self._same_draw_clear(seen, station, slot - 1, slot)
        return clear_chance_after(kept, self.clear_chance[slot, station], self.persistence[station])

    def _same_draw_clear(
        self, seen: Floats | float, station: Ints | int, then: Ints | int, now: Ints | int
    ) -> Floats:
        if self.forecast is None:
            return np.asarray(seen)
        levels = self.forecast
        return same_draw_clear(np.asarray(seen), levels[then, station], levels[now, station])


def same_draw_clear(seen: Chance, then: Chance, now: Chance) -> Chance:
    """Return the chance that a draw is clear under the forecast `now`, as `seen` under `then`.

    `seen` is 1 for clear, and 0 for blocked. A reading that was forecast as impossible persists.
    """
    closes = np.maximum(then - now, 0.0) / np.maximum(then, _TINY)
    opens = np.maximum(now - then, 0.0) / np.maximum(1 - then, _TINY)
    chance: Chance = seen * (1 - closes) + (1 - seen) * opens
    return chance


def draw_memory(slow: Chance, spell: Chance, flicker: float) -> Chance:
    """Return the chance that two slots share a draw.

    `slow` and `spell` are the chances that the slow draw and the spell last from one to the other.
    """
    return slow + flicker * (spell - slow - (1 - flicker) * slow * (1 - spell))


def clear_chance_after(kept: Chance, usual: Chance, memory: Chance) -> Chance:
    """Return the chance of clear sky some time after a reading.

    `kept` is from `same_draw_clear`, `memory` from `draw_memory`, and `usual` the outlook for then.
    """
    return memory * kept + (1 - memory) * usual
