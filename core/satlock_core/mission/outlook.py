"""What is known of the sky in advance, and what a reading adds to it."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from satlock_core.arrays import Bools, Floats, Ints, expand

Chance = TypeVar("Chance", float, Floats)


@dataclass(frozen=True, eq=False)
class Outlook:
    """What is known of the sky in advance."""

    clear_chance: Floats
    """[slots, stations]"""
    persistence: Floats
    """[stations] The chance that the sky keeps its state from one slot to the next."""

    def until(self, end: int) -> "Outlook":
        """The outlook for the slots before `end`."""
        return Outlook(self.clear_chance[:end], self.persistence)

    def stays_clear(self, station: Ints, first: Ints, end: Ints) -> Floats:
        """The chance that each station is clear in every slot from its `first` up to its `end`."""
        which, slot = expand(first + 1, end - first - 1)
        usual, memory = self.clear_chance[slot, station[which]], self.persistence[station[which]]
        chance: Floats = self.clear_chance[first, station]
        np.multiply.at(chance, which, clear_chance_after(np.ones(len(slot)), usual, memory))
        return chance

    def after(self, slot: int, last_seen: Bools) -> "Outlook":
        """The outlook from `slot` on, knowing the sky of the slot before it."""
        ahead = self.clear_chance[slot:]
        memory = self.persistence ** np.arange(1, len(ahead) + 1)[:, None]
        return Outlook(clear_chance_after(last_seen.astype(float), ahead, memory), self.persistence)


def clear_chance_after(seen: Chance, usual: Chance, memory: Chance) -> Chance:
    """The chance of clear sky some time after it was `seen`: 1 for clear, and 0 for blocked.

    `memory` is the persistence raised to the slots between, and `usual` the outlook for then.
    """
    return memory * seen + (1 - memory) * usual
