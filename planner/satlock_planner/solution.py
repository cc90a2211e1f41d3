"""What solving a problem gives, whichever way it is solved."""

from collections.abc import Callable
from dataclasses import dataclass

from satlock_core.arrays import Floats, Ints
from satlock_planner.search import ReportStep

Progress = Callable[[str, int, int], None]
_QUIET_OPTIONS = 300  # a smaller program is solved before anyone could read its progress


@dataclass(frozen=True, eq=False)
class Solution:
    chosen: Ints
    bound_bits: float
    timed_out: bool
    prices: tuple[Floats, Floats]
    """The prices of the pools, and of the demands."""


def narrator(progress: Progress | None, options: Ints) -> ReportStep:
    """Return a function that reports each step in solving a program, if that will take a while."""

    def say(step: str) -> None:
        if progress and len(options) > _QUIET_OPTIONS:
            progress(f"Planning: {step}", 0, 1)

    return say
