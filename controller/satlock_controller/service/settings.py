"""The settings with which a controller is started."""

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
    """The satellite that the controller is on board, or None on the ground."""
