"""How hard a solver tries. Every default for that is here."""

from dataclasses import dataclass

from satlock_core.names import ObjectiveName, Solver, Unit

DEFAULT_GAPS: dict[Unit, float] = {"slot": 1e-3, "contact": 0.01}
"""The gap for each unit. Contacts are few and large, so their last percent is slow to prove."""
SUPPLY_GAP = 0.05
"""The gap for contacts under the supply objective, where each must also come at the right time."""


def default_gap(unit: Unit, objective: ObjectiveName) -> float:
    return SUPPLY_GAP if (unit, objective) == ("contact", "supply") else DEFAULT_GAPS[unit]


@dataclass(frozen=True)
class Effort:
    solver: Solver = "cbc"
    time_limit_s: float = 60.0
    gap: float = DEFAULT_GAPS["slot"]
    """The share of the bound within which a proven value ends the search."""
    raises_total: bool = True
    """Whether a slow search goes on to the total. A bound alone has no need to."""
