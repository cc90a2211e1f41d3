"""The seam between scheduling and a QKD protocol.

A pass holds a few counts for each of its slots. Counts add up over slots, while key need not. A
contact's block is the sum of the counts that it collected, and the mission's link model turns that
sum into key. Only the model knows what the counts mean, with one exception: the first is positive
in exactly the slots in which the link collects, and is larger where it collects more.
"""

from typing import Any, Protocol, Self

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.contacts.decoy import KeyProtocol


class LinkModel(Protocol):
    """A link model turns counts into key. It is a NamedTuple of numbers, for plans and kernels."""

    @property
    def counts_per_slot(self) -> int: ...

    def key_bits(self, counts: Any) -> Any:
        """Return the secret bits, before rounding down, of one block [counts] or of several
        [counts, blocks]. Kernels call this too, so numba must be able to compile it.
        """

    def key_ceiling_bits(self, counts: Floats, gain: float) -> float:
        """Return more key than the slots [slots, counts] could give with `gain` times the light."""

    def observed(self, counts: Floats, rng: np.random.Generator) -> tuple[Floats, int, float]:
        """Return a block's counts with shot noise, and the detections and QBER that they show."""

    def with_plain_types(self) -> Self:
        """Return the model with each field in its declared type.

        A whole number where a float is expected would make numba compile every kernel again.
        """

    def summary(self) -> dict[str, Any]:
        """Return the settings by name, as a run's results record them."""

    def check(self) -> None:
        """Raise ValueError, naming the part that is wrong, unless the settings are usable."""


StoredLinkModel = KeyProtocol
"""The models that a plan can hold."""

EXAMPLE_LINK_MODELS: tuple[StoredLinkModel, ...] = (
    KeyProtocol((0.8, 0.1, 0.0), (0.4, 0.4, 0.2), 0.5, 1.16, 1e-9, 1e-15, 0, 0.0),
)
"""One model of each kind, with which kernels can be compiled before any plan has come."""


def key_of_block(model: LinkModel, counts: Floats) -> float:
    """Return `model.key_bits(counts)`. Kernels cannot call a tuple's methods, but can call this."""
    return float(model.key_bits(counts))
