"""How hard a solver tries. Every default for that is here."""

from dataclasses import dataclass

from satlock_core.names import Solver, Unit

DEFAULT_GAPS: dict[Unit, float] = {"slot": 1e-3, "contact": 0.01}
"""Contacts are few and large, so their last percent is slow to prove."""


@dataclass(frozen=True)
class Effort:
    solver: Solver = "cbc"
    time_limit_s: float = 60.0
    gap: float = DEFAULT_GAPS["slot"]
    """Stop once the value is proven to be within this share of the bound."""
    raises_total: bool = True
    """Whether a large max-min search goes on from its floor. A bound alone has no need to."""
