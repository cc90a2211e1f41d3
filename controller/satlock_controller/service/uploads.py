"""The way from an upload's chunks onto the disk and into the queue.

An upload is loaded, then validated on a thread so that no slot waits, and only then activated.
"""

import contextlib
import logging
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path

from satlock_controller.decision.model_files import (
    check_policy,
    choose_model,
    decode_model,
    is_model,
)
from satlock_controller.decision.network import Model
from satlock_controller.decision.step import prepare
from satlock_controller.service.access import Sender
from satlock_controller.service.alarms import Notices
from satlock_controller.service.model_store import HeldModel, ModelStore
from satlock_controller.service.plan_queue import HeldPlan, PlanQueue, QueuePlace
from satlock_controller.service.precedence import Subject, in_turn, remember
from satlock_controller.service.settings import Settings
from satlock_controller.storage.database import NotDurable
from satlock_controller.storage.ledger import Ledger
from satlock_controller.storage.partial_uploads import PartialUploads
from satlock_controller.storage.upload_folder import FOLDER_NAME, read_plan
from satlock_core import limits, times
from satlock_core.errors import InputError
from satlock_core.files.writing import write_whole
from satlock_core.mission.mission import Mission
from satlock_core.plan.one_satellite import is_cut_down_to
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_file import decode_plan
from satlock_core.times import iso
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.chunks import expand_chunk
from satlock_core.wire.client import content_id
from satlock_core.wire.messages import Chunk, Refused, UploadState

log = logging.getLogger("satlock")
_MOST_AT_ONCE = 2


def _require_own(mission: Mission, name: str) -> None:
    """Refuse a mission that was not cut down to the satellite of this name."""
    if not is_cut_down_to(mission, name):
        raise Refused(
            "wrong-satellite",
            f"this controller is on board {name}, and takes only a contact plan that was cut "
            "down to it; use `satlock upload --satellite`",
        )


def _listed(satellites: tuple[str, ...]) -> str:
    return satellites[0] if len(satellites) == 1 else f"{len(satellites)} satellites"


def _subject(held: HeldPlan | HeldModel, *, patch: bool) -> Subject:
    if isinstance(held, HeldModel):
        return Subject("model")
    return Subject(
        "patch" if patch else "plan", held.id, held.mission.start_ms, held.mission.end_ms
    )


class UploadStore:
    """The plans and models that the controller holds, in memory and on disk.

    `validate` is slow and runs beside the slots. The rest is quick and runs between them.
    """

    def __init__(self, settings: Settings, ledger: Ledger, notices: Notices) -> None:
        self._folder, self._policy = settings.state / FOLDER_NAME, settings.policy
        self._ledger, self._notices, self._on_bench = ledger, notices, settings.clock == "bench"
        self._satellite = settings.satellite
        self._models = ModelStore(self._folder, ledger, settings.policy, settings.model)
        self.queue = PlanQueue()
        self._restore_plans()

    def holds(self, upload_id: str, now_ms: int) -> bool:
        """Return whether an upload is in use. A plan that was cut short may be sent again."""
        own = self._models.own
        in_use = own and own.id == self._ledger.model == upload_id
        return bool(in_use) or any(
            held.id == upload_id and not self.queue.end_ms(held) <= now_ms < held.mission.end_ms
            for held in self.queue.plans
        )

    def model_for(self, held: HeldPlan) -> HeldModel | None:
        return self._models.current(held.mission, held.model)

    def validate(self, upload_id: str, data: bytes) -> HeldPlan | HeldModel:
        """Check an upload, make it ready, and put it on disk."""
        if content_id(data) != upload_id:
            raise Refused("corrupt", "what arrived does not match its checksum; send it again")
        try:
            item = decode_model(data) if is_model(data) else decode_plan(data)
        except InputError as error:
            raise Refused("corrupt", str(error)) from None
        if isinstance(item, Model) and item.manifest.policy != self._policy:
            policies = f"{item.manifest.policy}, and the controller runs {self._policy}"
            raise Refused("wrong-policy", f"the model is for {policies}")
        if isinstance(item, Plan) and self._satellite:
            _require_own(item.mission, self._satellite)
        try:
            if isinstance(item, Plan):
                check_policy(self._policy, item.mission)
        except InputError as error:
            raise Refused("wrong-policy", str(error)) from None
        try:
            held = (
                HeldModel(upload_id, item)
                if isinstance(item, Model)
                else self._ready(upload_id, item)
            )
            if isinstance(held, HeldPlan) and self._policy == "independent" and not held.model:
                choose_model(self._policy, held.mission)
            write_whole(self._folder / upload_id, data)
        except InputError as error:
            raise Refused("needs-training", str(error)) from None
        except OSError as error:
            raise Refused("not-durable", f"it cannot be stored ({error.strerror})") from None
        return held

    def accept(
        self, held: HeldPlan | HeldModel, now_ms: int, sender: Sender, *, patch: bool
    ) -> str:
        """Activate a validated upload, durably, and return what will happen to it."""
        with in_turn(self._ledger, _subject(held, patch=patch), sender):
            return self._activate(held, now_ms, sender, patch=patch)

    def renew(self, upload_id: str, sender: Sender) -> None:
        """Note that an upload in use was sent again, so that no earlier request undoes it."""
        plans = (_subject(h, patch=h.place.patch) for h in self.queue.plans if h.id == upload_id)
        with contextlib.suppress(NotDurable):
            remember(self._ledger, next(plans, Subject("model")), sender)

    def _activate(
        self, held: HeldPlan | HeldModel, now_ms: int, sender: Sender, *, patch: bool
    ) -> str:
        if isinstance(held, HeldModel):
            detail = f"model {held.model.id} takes over at the next slot"
            with self._ledger.database.writing():
                self._ledger.trail.add_action(
                    now_ms, sender.name, sender.public_key, "upload", detail
                )
                self._ledger.hold_model(held.id)
            self._models.own = held
            return detail
        # A planner stamps its plans with UTC, whatever the bench's clock says.
        real_ms = max(now_ms, times.now_ms()) if self._on_bench else now_ms
        save = partial(self._save_queue, now_ms, sender, "upload")
        detail = self.queue.accept(replace(held, place=QueuePlace(patch)), now_ms, real_ms, save)
        if held.is_from_the_future(real_ms):
            warning = (
                f"plan {held.name} is dated {iso(held.plan.issued_ms)}, so the planner's clock "
                "or the controller's is wrong; it will keep no other plan out"
            )
            with contextlib.suppress(NotDurable):
                self._notices.add(now_ms, Alarm.CLOCK, held.id, warning)
            detail += f"; {warning}"
        return detail

    def cancel(self, plan_id: str, now_ms: int, sender: Sender) -> str:
        return self.queue.cancel(
            plan_id, now_ms, partial(self._save_queue, now_ms, sender, "cancel")
        )

    def unused_files(self) -> list[Path]:
        """Return the stored files that neither the controller nor a replay needs."""
        models = [self._models.own, *(held.model for held in self.queue.plans)]
        used = self._ledger.uploads_in_use() | {model.id for model in models if model}
        return [path for path in self._folder.glob("*") if path.name not in used]

    def _ready(self, plan_id: str, plan: Plan) -> HeldPlan:
        plan.mission.digest  # noqa: B018  # slow the first time, so not left to a status request
        return HeldPlan(
            plan_id, prepare(plan, self._policy), self._models.for_arrival(plan.mission)
        )

    def _save_queue(
        self, now_ms: int, sender: Sender, action: str, plans: list[HeldPlan], detail: str
    ) -> None:
        names: set[tuple[str, str]] = set()
        for mission in (held.mission for held in plans):
            names |= {("satellite", name) for name in mission.satellites}
            names |= {("station", name) for name in mission.stations}
            names |= {("demand", name) for name in mission.demand_names}
        with self._ledger.database.writing():
            self._ledger.trail.add_action(now_ms, sender.name, sender.public_key, action, detail)
            self._ledger.hold_plans({held.id: asdict(held.place) for held in plans}, names)

    def _restore_plans(self) -> None:
        running_id = self._ledger.running_plan
        for plan_id, place in self._ledger.plans.items():
            try:
                held = self._ready(plan_id, read_plan(self._folder, plan_id))
            except InputError as error:
                log.error("%s; upload it again", error)
                continue
            if self._satellite and held.mission.satellites != (self._satellite,):
                raise InputError(
                    f"{self._folder.parent} holds a plan for {_listed(held.mission.satellites)}, "
                    f"and this controller is on board {self._satellite}; correct --satellite, or "
                    "give it a state folder of its own"
                )
            self.queue.plans.append(replace(held, place=QueuePlace(**place)))
            if plan_id == running_id:
                self.queue.running = self.queue.plans[-1]


@dataclass
class _Transfer:
    size: int
    data: bytearray = field(default_factory=bytearray)
    checked: Future[HeldPlan | HeldModel] | None = None


class Uploads:
    """The uploads that are arriving in chunks, or are being validated.

    An upload is named by its checksum, so sending any part of it again does no harm.
    """

    def __init__(self, store: UploadStore, state: Path) -> None:
        self._store, self._partial = store, PartialUploads(state)
        self._transfers: dict[str, _Transfer] = {}
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="uploads")

    def close(self) -> None:
        self._worker.shutdown()

    def receive(self, chunk: Chunk, now_ms: int, sender: Sender) -> UploadState:
        """Take a chunk, and return how its upload stands."""
        state = self._state_after(chunk, now_ms, sender)
        return state.model_copy(update={"patch": chunk.patch, "takes_compressed": True})

    def _state_after(self, chunk: Chunk, now_ms: int, sender: Sender) -> UploadState:
        if self._store.holds(chunk.sha256, now_ms):
            self._store.renew(chunk.sha256, sender)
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
        """Return the transfer that a chunk belongs to, resuming or beginning it if need be."""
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
        try:
            path.unlink(missing_ok=True)
        except OSError as error:  # nobody waits for this job, so nobody else would hear of it
            log.error("%s is no longer needed, and cannot be deleted (%s)", path, error.strerror)
