"""Deciding a recorded run again."""

from pathlib import Path

from satlock.api.ledger import find_ledgers
from satlock.arguments import check_choice
from satlock_controller.decision.model_files import load_model
from satlock_controller.storage.replay import Replay, replay_ledger
from satlock_core.errors import InputError
from satlock_core.names import Policy


def replay(
    log: str | Path, *, policy: Policy | None = None, model: str | Path | None = None
) -> Replay:
    """Decide a recorded run's slots again, as far as the first that comes out differently.

    `log` is a run's folder or its run.json, or a controller's state folder or its ledger. Another
    `policy` or `model` may stand in for the recorded one. Satellites' own ledgers are replayed one
    after another. The result has the number of `slots` compared, and the `difference`, if any.
    """
    own = load_model(model) if model else None
    if policy:
        check_choice("policy", policy, Policy)
    if own and policy not in (None, own.manifest.policy):
        raise InputError(f"{model}: the model is for --policy {own.manifest.policy}")
    slots = 0
    for path in find_ledgers(log):
        one = replay_ledger(path, own.manifest.policy if own else policy, own)
        slots += one.slots
        if one.difference:
            return Replay(slots, one.difference)
    return Replay(slots, None)
