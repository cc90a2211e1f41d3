"""Dealing with a controller from outside: uploads, status, and replays of its ledger."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from satlock.arguments import check_choice
from satlock_core import limits
from satlock_core.client import Connection, ask_status, send_upload
from satlock_core.errors import InputError
from satlock_core.files import read_bytes
from satlock_core.keys import read_credentials
from satlock_core.messages import Status
from satlock_core.names import Policy

if TYPE_CHECKING:
    from satlock_controller.replay import Replay
    from satlock_core.plan import Plan

REPLAY_FOLDER = "replay"
"""Where a run keeps its controller's state."""


def status(
    to: str, *, key: str | Path | None = None, pools: bool = False, timeout_s: float = 5.0
) -> Status:
    """Ask the controller at an address how it stands."""
    with Connection(to, read_credentials(key), timeout_s) as wire:
        return ask_status(wire, pools=pools)


def upload(
    item: Plan | str | Path, to: str, *, key: str | Path | None = None, timeout_s: float = 10.0
) -> str:
    """Send a plan, a plan file or an ONNX model. Returns what the controller will do with it."""
    from satlock_core.plan_file import decode_plan, encode_plan

    if not isinstance(item, str | Path):
        data = encode_plan(item)
    elif Path(item).suffix.lower() == ".onnx":
        from satlock_controller.model import load_model

        data = load_model(item).encode()
    else:
        data = read_bytes(Path(item), limits.PLAN_BYTES)
        decode_plan(data, item)
    with Connection(to, read_credentials(key), timeout_s) as wire:
        return send_upload(wire, data)


def replay(
    log: str | Path, *, policy: Policy | None = None, model: str | Path | None = None
) -> Replay:
    """Decide a recorded run's slots again, as far as the first that comes out differently.

    `log` is a run's folder or its run.json, or a controller's state folder or its ledger.
    """
    from satlock_controller.ledger import FILE_NAME
    from satlock_controller.model import load_model
    from satlock_controller.replay import replay_ledger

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
