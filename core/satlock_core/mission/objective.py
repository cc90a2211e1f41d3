"""What a mission maximises, and all that follows from it. A mission has one, as `objective`.

Callers ask the question that they care about, and never which objective it is.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Bools, Floats
from satlock_core.names import ObjectiveName


class Totals(NamedTuple):
    """What each demand has come to by a mission's end. Every field is [demands]."""

    opening_bits: Floats
    """The key that had been delivered before the mission began."""
    closing_bits: Floats
    """The key that has been delivered by its end, with the opening bits."""
    served_bits: Floats
    """The use that the demand's stock met."""
    levelled: Bools
    """Whether the demand counts toward the floor, as `Accounts.levelled` says."""


class Measure(NamedTuple):
    """What an objective's value measures, in the words that every result uses."""

    name: str
    """The words that follow "the", as in "the bound on the weighted total"."""
    meaning: str


TOTAL_KEY = Measure("total key", "the key that all demands get together")


class Objective(ABC):
    couples_demands = True
    """Whether a bit's worth to one demand depends on what else the demands get."""
    raises_floor = False
    """Whether the demand that has least comes first."""
    values_timing = False
    """Whether key is worth more if it comes sooner, so that totals alone cannot score a plan."""
    needs_use = False
    """Whether a mission is invalid unless some demand has a rate of use."""
    pairs_on_need = False
    """Whether the stocks, and not the plan's orders, say what to pair and when."""
    prices_by_stock = False
    """Whether a policy's prices come from the stocks, and not from the plan."""
    keeps_pools_across_plans = False
    """Whether a plan that another follows leaves its key on board, with no closing pairing."""

    def __init__(self, weights: Floats) -> None:
        self._weights = weights

    @property
    @abstractmethod
    def measure(self) -> Measure:
        """What the value measures."""

    @property
    def counts_plain_bits(self) -> bool:
        """Whether the value is simply the number of bits delivered."""
        return self.measure is TOTAL_KEY

    @property
    def is_weighted(self) -> bool:
        """Whether the value depends on a weight other than 1."""
        return bool((self._weights != 1).any())

    @property
    def heaviest_weight(self) -> float:
        """The most that one bit can add to the value."""
        return float(self._weights.max())

    @abstractmethod
    def value(self, totals: Totals) -> float:
        """Return the objective's value, in bits."""

    def bound(self, most: Totals, deliverable_bits: float) -> float:
        """Return a value that cannot be beaten if no demand gets more than its `most`, and all
        together receive no more than `deliverable_bits`.
        """
        return self.value(most)


class WeightedTotal(Objective):
    """This objective maximises the weighted sum of the key delivered."""

    couples_demands = False

    @property
    def measure(self) -> Measure:
        weighted = Measure("weighted total", "the sum of each demand's key times its weight")
        return weighted if self.is_weighted else TOTAL_KEY

    def value(self, totals: Totals) -> float:
        return float(self._weights @ (totals.closing_bits - totals.opening_bits))

    def bound(self, most: Totals, deliverable_bits: float) -> float:
        return float(min(self.heaviest_weight * deliverable_bits, self.value(most)))


class MaxMin(Objective):
    """This objective maximises the key of the worst demand that could get any."""

    raises_floor = True

    @property
    def measure(self) -> Measure:
        meaning = "the least key among the demands that a clear sky could give any"
        return Measure("worst demand's key", meaning)

    @property
    def is_weighted(self) -> bool:
        return False

    @property
    def heaviest_weight(self) -> float:
        return 1.0

    def value(self, totals: Totals) -> float:
        floors = totals.closing_bits[totals.levelled]
        return float(floors.min()) if len(floors) else 0.0


class Supply(Objective):
    """This objective maximises the weighted use that the stocks serve.

    A pairing cannot be undone, so key stays on board until a stock needs it.
    """

    values_timing = True
    needs_use = True
    pairs_on_need = True
    prices_by_stock = True
    keeps_pools_across_plans = True

    @property
    def measure(self) -> Measure:
        meaning = "the sum of the use that each demand's stock met, times its weight"
        return Measure("weighted use served", meaning)

    def value(self, totals: Totals) -> float:
        return float(sum(np.multiply(self._weights, totals.served_bits).tolist()))


OBJECTIVES: dict[ObjectiveName, type[Objective]] = {
    "total": WeightedTotal,
    "max-min": MaxMin,
    "supply": Supply,
}
