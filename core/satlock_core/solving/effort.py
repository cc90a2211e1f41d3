"""How hard a solver tries. Every default for that is here."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from satlock_core.names import Solver, Unit

if TYPE_CHECKING:  # the command reads its defaults from here, before numpy has loaded
    from satlock_core.mission.mission import Mission

DEFAULT_GAPS: dict[Unit, float] = {"slot": 1e-3, "contact": 0.01}
"""The gap for each unit. Contacts are few and large, so their last percent is slow to prove."""
SUPPLY_GAP = 0.05
"""The gap for contacts under the supply objective, where each must also come at the right time."""


def default_gap(mission: "Mission") -> float:
    timed_contacts = mission.unit == "contact" and mission.objective.values_timing
    return SUPPLY_GAP if timed_contacts else DEFAULT_GAPS[mission.unit]


@dataclass(frozen=True)
class Effort:
    solver: Solver = "cbc"
    time_limit_s: float = 60.0
    gap: float = DEFAULT_GAPS["slot"]
    """The share of the bound within which a proven value ends the search."""
    raises_total: bool = True
    """Whether a slow search goes on to the total. A bound alone has no need to."""
