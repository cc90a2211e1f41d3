"""The settings with which a controller is started."""

from dataclasses import dataclass
from pathlib import Path

from satlock_core import limits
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
    spool: Path | None = None
    spool_bytes: int = limits.SPOOL_FILE_BYTES
    """The size of the largest file that is written to the spool."""
