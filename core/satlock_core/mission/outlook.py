"""What is known of the sky in advance, and what a reading adds to it."""

from dataclasses import dataclass

from satlock_core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Outlook:
    """What is known of the sky in advance."""

    clear_chance: Floats
    """[slots, stations]"""
    persistence: Floats
    """[stations] The chance that the sky keeps its state from one slot to the next."""
