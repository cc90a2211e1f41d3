"""Sending a plan or a model to a controller, or to each satellite's own."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

from satlock.api.remote import Fleet, Key, Queued, Remote, Skipped
from satlock.arguments import Progress, check_range, silent
from satlock_core import limits
from satlock_core.errors import InputError, SatlockError, warn
from satlock_core.files.reading import read_with
from satlock_core.wire.addresses import Addresses
from satlock_core.wire.capabilities import Capabilities
from satlock_core.wire.client import CHUNK_S, NoAnswer, send_upload
from satlock_core.wire.messages import Status

if TYPE_CHECKING:
    from satlock_core.plan.plan import Plan


def upload(
    item: Plan | str | Path,
    to: Addresses,
    *,
    key: Key = None,
    patch: bool = False,
    timeout_s: float = 10.0,
    satellite: str | None = None,
    reservations: str | Path | None = None,
    wait_s: float = 0.0,
    spool_bytes: int | None = None,
    progress: Progress = silent,
) -> str:
    """Send a plan, a plan file or an ONNX model, and return what the controller will do with it.

    A `patch` overrides other plans only for its own span. With a `satellite`, only its part of a
    plan is sent, and of several controllers each gets the part of the satellite that it is on
    board. `reservations` is the ground's file of reserved time, which makes the parts' own firm.
    Each reply may take `timeout_s`, and the link may be down for `wait_s` at a time.
    To `spool:DIR` it only writes files, of at most `spool_bytes` each, and returns at once.

    It warns of any key that the controller holds under a name that the plan lacks.
    """
    check_range("the wait", wait_s, 0, limits.WINDOW_S)
    if spool_bytes is not None:
        sizes = limits.SPOOL_FEWEST_FILE_BYTES, limits.SPOOL_MOST_FILE_BYTES
        check_range("the size of a spool's files", spool_bytes, *sizes)
    fleet = Fleet(to, key, timeout_s)
    sender = _Sender(fleet.is_one, patch, timeout_s, wait_s, spool_bytes, progress)
    if isinstance(item, str | Path) and Path(item).suffix.lower() == ".onnx":
        from satlock_controller.decision.model_files import load_model

        if patch:
            raise InputError(f"{item}: only a plan can be a patch")
        if satellite is not None or reservations is not None:
            raise InputError(f"{item}: only a plan can be cut down to one satellite")
        model = load_model(item).encode()
        return fleet.order(lambda remote: sender.send_model(remote, model))
    if reservations is not None and satellite is None and fleet.is_one:
        raise InputError(
            "--reservations goes with a satellite's part of a plan; "
            "add --satellite NAME, or give each satellite's address"
        )
    plan, whole = _load_plan(item)
    part = cache(partial(_part_bytes, plan, None if reservations is None else Path(reservations)))
    data = whole if satellite is None else part(satellite)
    if fleet.is_one:
        return fleet.order(lambda remote: sender.send_plan(remote, plan, data, satellite))
    reply = fleet.order(lambda remote: sender.send_part(remote, plan, part, satellite))
    reached = {remote.satellite for remote in fleet.remotes}
    if not satellite and (left := [one for one in plan.mission.satellites if one not in reached]):
        warn(f"no address was given for {', '.join(left)}, whose part of the plan was not sent")
    return reply


class _Sender:
    """The settings of one upload, and what it does at each controller."""

    def __init__(
        self,
        is_alone: bool,
        patch: bool,
        timeout_s: float,
        wait_s: float,
        spool_bytes: int | None,
        progress: Progress,
    ) -> None:
        self._spool_bytes = spool_bytes
        self._is_alone, self._patch, self._wait_s = is_alone, patch, wait_s
        self._chunk_s = min(CHUNK_S, timeout_s / 3)
        self._progress, self._reporting = progress, threading.Lock()

    def send_model(self, remote: Remote, data: bytes) -> str:
        if not (self._is_alone or remote.spool):
            self._status(remote, pools=False)  # for its satellite's name
        return self._send(remote, data, None)

    def send_plan(self, remote: Remote, plan: Plan, data: bytes, cut_to: str | None) -> str:
        """Send one controller these bytes of a plan, even if its link cannot carry a status."""
        if remote.spool:
            if found := remote.status_if_any(pools=True):
                _require_own_part(found, plan, cut_to)
                self._warn_of_stranded_key(remote, found, plan)
            return self._send(remote, data, plan)
        self._wait_for_link(remote, len(data))
        try:
            self._warn_of_stranded_key(remote, remote.status(pools=True), plan)
        except SatlockError as error:
            detail = self._send(remote, data, plan)
            warn(f"it is not known whether this plan strands any key: {error}")
            return detail
        return self._send(remote, data, plan)

    def send_part(
        self, remote: Remote, plan: Plan, part: Callable[[str], bytes], only: str | None
    ) -> str:
        """Send a controller the part of a plan for the satellite that it is on board."""
        try:
            found = self._status(remote, pools=True)
        except NoAnswer as silence:
            if not remote.spool:
                raise
            advice = "until one says whose it is, upload to it alone, with --satellite NAME"
            raise NoAnswer(f"{silence}; {advice}") from None
        if only not in (None, found.satellite):
            raise Skipped(f"it is not on board {only}")
        if not found.satellite:
            raise InputError(
                "it is on board no satellite, so it has no part; "
                "start it with --satellite, or upload to it alone"
                if Capabilities.of(found).numbers_deliveries
                else "it is of an earlier release, which does not say whose controller it is; "
                "upload to it alone, with --satellite NAME"
            )
        self._warn_of_stranded_key(remote, found, plan)
        return self._send(remote, part(found.satellite), plan)

    def _status(self, remote: Remote, *, pools: bool) -> Status:
        self._wait_for_link(remote, 1)
        return remote.status(pools=pools)

    def _wait_for_link(self, remote: Remote, size: int) -> None:
        until_s = time.monotonic() + self._wait_s
        while True:
            try:
                remote.exchange([])
                return
            except NoAnswer:
                if time.monotonic() >= until_s:
                    raise
                self._report(remote, "Waiting for the link", 0, size)

    def _warn_of_stranded_key(self, remote: Remote, found: Status, plan: Plan) -> None:
        from satlock.api.stranded import stranded_key

        for words in stranded_key(found, plan.mission, renamed_only=self._patch):
            warn(words if self._is_alone else f"{remote.name}: {words}")

    def _send(self, remote: Remote, data: bytes, plan: Plan | None) -> str:
        """Send the bytes of a plan, or without one those of a model."""
        if remote.spool:
            return Queued(remote.spool.upload(data, plan, self._spool_bytes, patch=self._patch))
        return send_upload(
            remote,
            data,
            patch=self._patch,
            wait_s=self._wait_s,
            chunk_s=self._chunk_s,
            progress=lambda task, done, total: self._report(remote, task, done, total),
        )

    def _report(self, remote: Remote, task: str, done: int, total: int) -> None:
        with self._reporting:
            self._progress(task if self._is_alone else f"{task} ({remote.name})", done, total)


def _require_own_part(found: Status, plan: Plan, cut_to: str | None) -> None:
    """Refuse now what a controller on board would refuse only after a pass."""
    from satlock_core.plan.one_satellite import is_cut_down_to

    if (own := found.satellite) not in ("", cut_to) and not is_cut_down_to(plan.mission, own):
        raise InputError(
            f"this controller is on board {own}, and takes only its own part of a plan; "
            f"give --satellite {own}"
        )


def _load_plan(item: Plan | str | Path) -> tuple[Plan, bytes]:
    """Return a plan and its bytes. A plan's file is unpacked and checked, but not changed."""
    from satlock_core.plan.plan_file import decode_plan, encode_plan

    if not isinstance(item, str | Path):
        return item, encode_plan(item)
    return read_with(
        lambda data, source: (decode_plan(data, source), data), Path(item), limits.PLAN_BYTES
    )


def _part_bytes(plan: Plan, reservations: Path | None, satellite: str) -> bytes:
    from satlock_core.plan.one_satellite import part_to_upload
    from satlock_core.plan.plan_file import encode_plan
    from satlock_core.plan.rounding import rounded

    return encode_plan(rounded(part_to_upload(plan, satellite, reservations)))
