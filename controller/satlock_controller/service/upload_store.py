"""Load, validate, then activate: the way from an upload's bytes into the queue, and onto disk."""

import contextlib
import logging
from dataclasses import asdict, replace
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
from satlock_controller.service.model_store import HeldModel, ModelStore
from satlock_controller.service.notices import Notices
from satlock_controller.service.plan_queue import HeldPlan, Place, PlanQueue
from satlock_controller.service.settings import Settings
from satlock_controller.storage.database import NotDurable
from satlock_controller.storage.ledger import Ledger
from satlock_controller.storage.upload_folder import FOLDER_NAME, read_plan
from satlock_core import times
from satlock_core.contacts.mission import ContactMission
from satlock_core.errors import InputError
from satlock_core.files.writing import write_whole
from satlock_core.mission.mission import Mission
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_file import decode_plan
from satlock_core.times import iso
from satlock_core.wire.client import content_id
from satlock_core.wire.messages import Refused

log = logging.getLogger("satlock")


def _require_own(mission: Mission, name: str) -> None:
    if not isinstance(mission, ContactMission) or mission.satellites != (name,) or mission.radio:
        raise Refused(
            "wrong-satellite",
            f"this controller is on board {name}, and takes only a contact plan that was cut "
            "down to it; use `satlock upload --satellite`",
        )


class UploadStore:
    """`validate` is slow and runs beside the slots; the rest is quick and runs between them."""

    def __init__(self, settings: Settings, ledger: Ledger, notices: Notices) -> None:
        self._folder, self._policy = settings.state / FOLDER_NAME, settings.policy
        self._ledger, self._notices, self._on_bench = ledger, notices, settings.clock == "bench"
        self._satellite = settings.satellite
        self._models = ModelStore(self._folder, ledger, settings.policy, settings.model)
        self.queue = PlanQueue()
        self._restore_plans()

    def holds(self, upload_id: str, now_ms: int) -> bool:
        """A plan that another has cut short may be sent again."""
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
        """Take a validated upload, durably. Returns what will happen to it."""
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
        detail = self.queue.accept(replace(held, place=Place(patch)), now_ms, real_ms, save)
        if held.is_from_the_future(real_ms):
            warning = (
                f"plan {held.name} is dated {iso(held.plan.issued_ms)}, so the planner's clock "
                "or the controller's is wrong; it will keep no other plan out"
            )
            with contextlib.suppress(NotDurable):
                self._notices.add(now_ms, "clock", held.id, warning)
            detail += f"; {warning}"
        return detail

    def cancel(self, plan_id: str, now_ms: int, sender: Sender) -> str:
        return self.queue.cancel(
            plan_id, now_ms, partial(self._save_queue, now_ms, sender, "cancel")
        )

    def unused_files(self) -> list[Path]:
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
        last = self._ledger.last_slot()
        for plan_id, place in self._ledger.plans.items():
            try:
                held = self._ready(plan_id, read_plan(self._folder, plan_id))
            except InputError as error:
                log.error("%s; upload it again", error)
                continue
            self.queue.plans.append(replace(held, place=Place(**place)))
            if last and last.plan == plan_id:
                self.queue.running = self.queue.plans[-1]
