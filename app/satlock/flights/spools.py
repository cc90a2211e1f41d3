"""Giving the bench's controllers spools, and the keys that a spool needs."""

from dataclasses import replace
from pathlib import Path

from satlock_controller.service.settings import Settings
from satlock_core.wire.keys import CONTROLLER, generate_keys, read_credentials
from satlock_hil.endpoint import Wiring
from satlock_hil.spool.link import Spools


def add_spools(fleet: list[Settings], folder: Path) -> tuple[list[Settings], Path]:
    """Return settings with spools in a folder, and the bench's secret key, which is made there."""
    generate_keys(folder / "keys", CONTROLLER, "controller")
    _, key = generate_keys(folder / "keys", "bench", "bench")
    return [replace(one, spool=folder / f"board-{n}") for n, one in enumerate(fleet)], key


def through_spool(wiring: Wiring, settings: Settings, key: Path, mishap_chance: float) -> Wiring:
    """Return a wiring whose plans and statuses go by the controller's spool."""
    credentials, board = read_credentials(key), settings.spool
    assert credentials and board
    ground = board.with_name(f"ground-of-{board.name}")
    ground.mkdir(parents=True)
    return replace(wiring, spools=Spools(board, ground, credentials, mishap_chance))
