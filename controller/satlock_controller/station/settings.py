"""What a station process is told when it starts."""

from dataclasses import dataclass
from pathlib import Path

from satlock_core.names import MountHealth
from satlock_core.station.station import KeyFolders


@dataclass(frozen=True)
class StationSettings:
    name: str
    controllers: tuple[str, ...]
    """The address of the controller on the ground, or of each one on board."""
    state: Path
    key_folders: KeyFolders | None = None
    terminals: int | None = None
    """The number of contacts that the site can serve at once. None leaves that to the plans."""
    mount: MountHealth = "auto"
    heartbeat_s: float = 0.5
