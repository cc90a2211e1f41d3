"""Dealing with a running controller: uploads and status."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.files.reading import read_bytes
from satlock_core.wire.client import Connection, ask_status, send_upload
from satlock_core.wire.keys import read_credentials
from satlock_core.wire.messages import Status

if TYPE_CHECKING:
    from satlock_core.plan.plan import Plan


def status(
    to: str, *, key: str | Path | None = None, pools: bool = False, timeout_s: float = 5.0
) -> Status:
    """Ask the controller at an address how it stands."""
    with Connection(to, read_credentials(key), timeout_s) as wire:
        return ask_status(wire, pools=pools)


def upload(
    item: Plan | str | Path,
    to: str,
    *,
    key: str | Path | None = None,
    patch: bool = False,
    timeout_s: float = 10.0,
) -> str:
    """Send a plan, a plan file or an ONNX model. Returns what the controller will do with it.

    A `patch` overrides other plans only for its own span.
    """
    from satlock_core.plan.plan_file import decode_plan, encode_plan

    if not isinstance(item, str | Path):
        data = encode_plan(item)
    elif Path(item).suffix.lower() == ".onnx":
        from satlock_controller.decision.model_files import load_model

        if patch:
            raise InputError(f"{item}: only a plan can be a patch")
        data = load_model(item).encode()
    else:
        data = read_bytes(Path(item), limits.PLAN_BYTES)
        decode_plan(data, item)
    with Connection(to, read_credentials(key), timeout_s) as wire:
        return send_upload(wire, data, patch=patch)
