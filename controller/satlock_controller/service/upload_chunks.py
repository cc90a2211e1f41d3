"""Receiving an upload in chunks, and validating it on a thread so that no slot waits."""

import logging
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from satlock_controller.service.access import Sender
from satlock_controller.service.model_store import HeldModel
from satlock_controller.service.plan_queue import HeldPlan
from satlock_controller.service.upload_store import UploadStore
from satlock_controller.storage.partial_uploads import PartialUploads
from satlock_core import limits
from satlock_core.wire.chunks import expand_chunk
from satlock_core.wire.messages import Chunk, Refused, UploadState

log = logging.getLogger("satlock")
_MOST_AT_ONCE = 2


@dataclass
class _Transfer:
    size: int
    data: bytearray = field(default_factory=bytearray)
    checked: Future[HeldPlan | HeldModel] | None = None


class Uploads:
    """An upload is named by its checksum, so sending any part of it again does no harm."""

    def __init__(self, store: UploadStore, state: Path) -> None:
        self._store, self._partial = store, PartialUploads(state)
        self._transfers: dict[str, _Transfer] = {}
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="uploads")

    def close(self) -> None:
        self._worker.shutdown()

    def receive(self, chunk: Chunk, now_ms: int, sender: Sender) -> UploadState:
        state = self._state_after(chunk, now_ms, sender)
        return state.model_copy(update={"patch": chunk.patch, "takes_compressed": True})

    def _state_after(self, chunk: Chunk, now_ms: int, sender: Sender) -> UploadState:
        if self._store.holds(chunk.sha256, now_ms):
            return UploadState(state="accepted", received=chunk.size, detail="it was already there")
        if chunk.size > limits.PLAN_BYTES:
            raise Refused(
                "oversized",
                f"the limit is {limits.PLAN_BYTES // limits.MIB} MiB; plan a shorter window",
            )
        transfer = self._transfer(chunk)
        if transfer.checked is None:
            if chunk.data and chunk.offset == len(transfer.data):
                part = self._plain(chunk, transfer)
                self._partial.append(chunk.sha256, chunk.offset, part)
                transfer.data += part
            if len(transfer.data) < transfer.size:
                return UploadState(state="receiving", received=len(transfer.data))
            data, transfer.data = transfer.data, bytearray()
            transfer.checked = self._worker.submit(
                lambda: self._store.validate(chunk.sha256, bytes(data))
            )
        if not transfer.checked.done():
            return UploadState(state="validating", received=transfer.size)
        self._forget(chunk.sha256)
        try:
            detail = self._store.accept(
                transfer.checked.result(), now_ms, sender, patch=chunk.patch
            )
        finally:
            if not self._transfers:  # the worker is idle, and sweeps before its next job
                self._worker.submit(_delete, self._store.unused_files())
        log.info("accepted: %s", detail)
        return UploadState(state="accepted", received=transfer.size, detail=detail)

    def _plain(self, chunk: Chunk, transfer: _Transfer) -> bytes:
        try:
            return expand_chunk(chunk.data, transfer.data) if chunk.compressed else chunk.data
        except Refused:
            self._forget(chunk.sha256)  # the damage may be in what came before
            raise

    def _forget(self, upload_id: str) -> None:
        del self._transfers[upload_id]
        self._partial.discard(upload_id)

    def _transfer(self, chunk: Chunk) -> _Transfer:
        transfer = self._transfers.pop(chunk.sha256, None)
        if transfer is None:
            transfer = _Transfer(chunk.size, self._partial.read(chunk.sha256))
        elif transfer.size != chunk.size:
            transfer = _Transfer(chunk.size)
        if len(self._transfers) >= _MOST_AT_ONCE:
            # The one heard from longest ago was abandoned, or can start again.
            name, oldest = next(iter(self._transfers.items()))
            if oldest.checked and not oldest.checked.done():
                raise Refused("busy", "other uploads are being checked; try again shortly")
            del self._transfers[name]
        self._transfers[chunk.sha256] = transfer
        self._partial.make_room(_MOST_AT_ONCE, self._transfers)
        return transfer


def _delete(paths: list[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)
