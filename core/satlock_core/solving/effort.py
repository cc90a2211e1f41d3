"""How hard a solver tries. Every default for that is here."""

from dataclasses import dataclass

from satlock_core.names import Solver


@dataclass(frozen=True)
class Effort:
    solver: Solver = "cbc"
    time_limit_s: float = 60.0
    gap: float = 1e-3
    """Stop once the value is proven to be within this share of the bound."""
