"""The fixed vocabularies, importable without loading any numerical library."""

import unicodedata
from typing import Literal

Relay = Literal["live", "stored"]
Unit = Literal["slot", "contact"]
ObjectiveName = Literal["total", "max-min", "supply"]
Solver = Literal["cbc", "highs"]
Weather = Literal["clear", "markov", "recorded"]
PlanWeather = Literal["expected", "clear", "markov", "recorded"]
LearnedPolicy = Literal["coordinated", "independent"]
Policy = Literal[
    "coordinated", "greedy-global", "plan", "greedy", "caleffi", "pant", "direct", "independent"
]
ExportFormat = Literal["csv", "ics", "track"]
Clock = Literal["utc", "bench"]
MountHealth = Literal["auto", "bridge", "none"]
Role = Literal[
    "controller", "operator", "observer", "sensor", "station", "terminal", "stock", "bench"
]

LedgerTable = Literal[
    "deliveries", "orders", "reports", "held", "pairings", "pools", "alarms", "notices", "actions",
    "blocks", "numbered", "corrections",
]  # fmt: skip

CONTACT_POLICIES: tuple[Policy, ...] = ("coordinated", "greedy-global", "plan")


def has_control_character(name: str) -> bool:
    """Return whether a user's name would break a line of output, or could not be stored."""
    return any(unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") for character in name)
