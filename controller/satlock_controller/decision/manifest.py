"""A model's manifest, which says what the network is and how to check it."""

from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field

from satlock_core.files.settings import FailFast
from satlock_core.names import LearnedPolicy, Unit

FEATURE_VERSION = 1
WIDTHS: dict[str, tuple[int, int]] = {"coordinated": (24, 1), "independent": (8, 3)}
"""Each learned policy's inputs and outputs per row, under slots."""
_CONTACT_WIDTHS = 15, 1
_Single = Annotated[float, Field(ge=-3.4e38, le=3.4e38)]  # what a float32 can hold


def widths(policy: str, unit: Unit) -> tuple[int, int]:
    """Return how many inputs and outputs a network has per row, in this version of the features."""
    return WIDTHS[policy] if unit == "slot" else _CONTACT_WIDTHS


class Manifest(FailFast):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    format: Literal[1] = 1
    policy: LearnedPolicy
    unit: Unit = "slot"
    feature_version: int
    sha256: str
    seed: int | None = None
    settings: dict[str, Any] = Field(default_factory=dict)
    demands: tuple[str, ...] = ()
    """An `independent` model has one agent for each of these, in this order."""
    curves: dict[str, tuple[float, ...]] = Field(default_factory=dict)
    """The curves of training by name, each evenly spaced from its start to its end."""
    reference_inputs: tuple[tuple[_Single, ...], ...] = Field(min_length=1)
    reference_outputs: tuple[tuple[_Single, ...], ...]
