"""Deciding a recorded run again."""

from pathlib import Path

from satlock.api.arguments import check_choice
from satlock_controller.decision.model_files import load_model
from satlock_controller.storage.ledger import FILE_NAME
from satlock_controller.storage.replay import Replay, replay_ledger
from satlock_core.errors import InputError
from satlock_core.names import Policy

REPLAY_FOLDER = "replay"
"""Where a run keeps its controller's state."""


def replay(
    log: str | Path, *, policy: Policy | None = None, model: str | Path | None = None
) -> Replay:
    """Decide a recorded run's slots again, as far as the first that comes out differently.

    `log` is a run's folder or its run.json, or a controller's state folder or its ledger.
    """
    own = load_model(model) if model else None
    if policy:
        check_choice("policy", policy, Policy)
    if own and policy not in (None, own.manifest.policy):
        raise InputError(f"{model}: the model is for --policy {own.manifest.policy}")
    path = Path(log).parent if Path(log).name == "run.json" else Path(log)
    places = path / REPLAY_FOLDER / FILE_NAME, path / FILE_NAME, path
    ledger = next((place for place in places if place.is_file()), None)
    if ledger is None:
        raise InputError(f"{log}: no ledger there; give a run's --out folder or a --state folder")
    return replay_ledger(ledger, own.manifest.policy if own else policy, own)
