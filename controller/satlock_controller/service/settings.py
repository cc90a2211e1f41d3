"""How a controller is set up."""

from dataclasses import dataclass
from pathlib import Path

from satlock_core.names import Clock, Policy


@dataclass(frozen=True)
class Settings:
    state: Path
    policy: Policy = "coordinated"
    model: Path | None = None
    clock: Clock = "utc"
    qber_abort: float = 0.11
    keep_slots: int = 20_000
    satellite: str | None = None
    """The one that it is on board."""
