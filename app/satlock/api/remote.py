"""Dealing with a running controller: uploads and status."""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from satlock.arguments import Progress, check_range, silent
from satlock_core import limits
from satlock_core.errors import InputError, SatlockError, SatlockWarning
from satlock_core.files.reading import read_bytes
from satlock_core.wire.capabilities import Capabilities
from satlock_core.wire.client import CHUNK_S, Connection, ask_status, request, send_upload
from satlock_core.wire.fleet_status import merge_statuses
from satlock_core.wire.keys import read_credentials
from satlock_core.wire.messages import Overview, OverviewRequest, Status

if TYPE_CHECKING:
    from satlock_core.plan.plan import Plan


def status(
    to: str, *, key: str | Path | None = None, pools: bool = False, timeout_s: float = 5.0
) -> Status:
    """Return the status of the controller at an address. With `pools`, it lists every pool too.

    `key` is the path of a secret key, for a controller that asks for one. Satellites' own
    controllers may be named together, with commas between. Their ledgers then add up.
    """
    statuses = {}
    for address in re.split(r",\s*(?=\w+://)", to):
        with Connection(address, read_credentials(key), timeout_s) as wire:
            statuses[address] = ask_status(wire, pools=pools)
    _require_different_satellites(statuses)
    return merge_statuses(statuses)


def _require_different_satellites(statuses: dict[str, Status]) -> None:
    """Raise if two addresses answer for one satellite, since its key would be counted twice."""
    addresses: dict[str, str] = {}
    for address, found in statuses.items():
        if found.satellite and (first := addresses.setdefault(found.satellite, address)) != address:
            raise InputError(
                f"{first} and {address} are both on board {found.satellite}; "
                "name each satellite's controller once"
            )


def ask_overview(to: str, key: Path | None, found: Status, timeout_s: float) -> Overview:
    """Return the coming links of the controller whose status was `found`.

    The overview is empty for several controllers at once, and for one that serves none, which would
    count the request as a refusal.
    """
    if not found.plan or not Capabilities.of(found).serves_overviews or to.count("://") > 1:
        return Overview()
    try:
        with Connection(to, read_credentials(key), timeout_s) as wire:
            return request(wire, OverviewRequest(known_plan=found.plan.id), Overview)
    except SatlockError as error:  # a slow link may carry the status, and not this
        warnings.warn(f"the next links are left out: {error}", SatlockWarning, stacklevel=2)
        return Overview()


def upload(
    item: Plan | str | Path,
    to: str,
    *,
    key: str | Path | None = None,
    patch: bool = False,
    timeout_s: float = 10.0,
    satellite: str | None = None,
    wait_s: float = 0.0,
    progress: Progress = silent,
) -> str:
    """Send a plan, a plan file or an ONNX model, and return what the controller will do with it.

    A `patch` overrides other plans only for its own span. With a `satellite`, only its part of a
    plan is sent. Each reply may take `timeout_s`, and the link may be down for `wait_s` at a time.
    """
    check_range("the wait", wait_s, 0, limits.WINDOW_S)
    if isinstance(item, str | Path) and Path(item).suffix.lower() == ".onnx":
        from satlock_controller.decision.model_files import load_model

        if patch:
            raise InputError(f"{item}: only a plan can be a patch")
        if satellite is not None:
            raise InputError(f"{item}: only a plan can be cut down to one satellite")
        data = load_model(item).encode()
    else:
        data = _plan_bytes(item, satellite)
    chunk_s = min(CHUNK_S, timeout_s / 3)
    with Connection(to, read_credentials(key), timeout_s) as wire:
        return send_upload(
            wire, data, patch=patch, wait_s=wait_s, chunk_s=chunk_s, progress=progress
        )


def _plan_bytes(item: Plan | str | Path, satellite: str | None) -> bytes:
    """Return the bytes to upload. A whole plan's file is checked, and then sent as it is."""
    from satlock_core.plan.one_satellite import for_satellite
    from satlock_core.plan.plan_file import decode_plan, encode_plan
    from satlock_core.plan.rounding import rounded

    if isinstance(item, str | Path):
        data = read_bytes(Path(item), limits.PLAN_BYTES)
        item = decode_plan(data, item)
        if satellite is None:
            return data
    return encode_plan(item if satellite is None else rounded(for_satellite(item, satellite)))
