"""The plans and the model that the controller holds, on disk and ready to fly."""

import logging
from dataclasses import dataclass
from pathlib import Path

from satlock_controller.decision.manifest import WIDTHS
from satlock_controller.decision.model_files import choose_model, decode_model, is_model, load_model
from satlock_controller.decision.network import Model
from satlock_controller.decision.state import State, prepare
from satlock_controller.storage.ledger import Ledger
from satlock_controller.storage.upload_folder import FOLDER_NAME, read_model, read_plan
from satlock_core.errors import InputError
from satlock_core.files.writing import write_whole
from satlock_core.mission.mission import Mission
from satlock_core.names import Policy
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_file import decode_plan
from satlock_core.times import iso
from satlock_core.wire.client import content_id
from satlock_core.wire.messages import PlanSummary, Refused

log = logging.getLogger("satlock")
MOST_WAITING = 4


@dataclass(frozen=True, eq=False)
class HeldModel:
    id: str
    model: Model


@dataclass(frozen=True, eq=False)
class HeldPlan:
    id: str
    state: State
    model: HeldModel | None
    """The one that suited it on arrival."""
    summary: PlanSummary

    @property
    def plan(self) -> Plan:
        return self.state.plan

    @property
    def mission(self) -> Mission:
        return self.state.plan.mission


class Shelf:
    """Load, validate, then activate. `validate` is slow and runs beside the slots; the rest is
    quick and runs between them.
    """

    def __init__(self, folder: Path, ledger: Ledger, policy: Policy, model: Path | None) -> None:
        self._folder, self._ledger, self._policy = folder / FOLDER_NAME, ledger, policy
        self.running: HeldPlan | None = None
        self.waiting: list[HeldPlan] = []
        self._own_model: HeldModel | None = None
        self._own_model_failed = False
        self._restore_model(model)
        self._restore_plans()

    @property
    def plans(self) -> list[HeldPlan]:
        return [self.running, *self.waiting] if self.running else [*self.waiting]

    def holds(self, upload_id: str) -> bool:
        in_use = self._own_model and self._own_model.id == self._ledger.model == upload_id
        return bool(in_use) or any(held.id == upload_id for held in self.plans)

    def model_for(self, held: HeldPlan) -> HeldModel | None:
        if self._own_model and self._own_model.model.suits(held.mission):
            return self._own_model
        return None if self._own_model_failed else held.model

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

    def accept(self, held: HeldPlan | HeldModel, now_ms: int) -> str:
        """Take a validated upload, durably. Returns what will happen to it."""
        if isinstance(held, HeldModel):
            self._ledger.hold_model(held.id)
            self._own_model = held
            return f"model {held.model.id} takes over at the next slot"
        mission = held.mission
        if mission.end_ms <= now_ms:
            raise Refused(
                "expired",
                f"the plan ended at {iso(mission.end_ms)}, and it is {iso(now_ms)}; "
                "plan again with a later start, such as --start now",
            )
        rivals = [other for other in self.plans if _overlap(other.mission, mission, now_ms)]
        if newer := [other for other in rivals if other.plan.issued_ms > held.plan.issued_ms]:
            raise Refused(
                "superseded",
                f"plan {newer[0].summary.id}, made later, covers that time; plan again",
            )
        waiting = [w for w in self.waiting if w not in rivals and w.mission.end_ms > now_ms]
        if len(waiting) >= MOST_WAITING:
            raise Refused(
                "queue-full", f"{MOST_WAITING} plans are waiting; send it when one starts"
            )
        names = {("satellite", name) for name in mission.satellites}
        names |= {("station", name) for name in mission.stations}
        names |= {("demand", name) for name in mission.demand_names}
        kept = [other for other in self.plans if other is self.running or other in waiting]
        self._ledger.hold_plans([other.id for other in [*kept, held]], names)
        self.waiting = [*waiting, held]
        when = f"at {iso(mission.start_ms)}" if mission.start_ms > now_ms else "by the next slot"
        replacing = "".join(f", in place of {other.summary.id}" for other in rivals)
        return f"plan {held.summary.id} starts {when}{replacing}"

    def activate(self, now_ms: int) -> bool:
        """Start the waiting plan that covers this time, if there is one."""
        due = [
            held for held in self.waiting if held.mission.start_ms <= now_ms < held.mission.end_ms
        ]
        if due:
            self.running = due[-1]
            self.waiting = [held for held in self.waiting if held.mission.start_ms > now_ms]
            log.info("plan %s is running", due[-1].summary.id)
        return bool(due)

    def unused_files(self) -> list[Path]:
        used = self._ledger.uploads_in_use()
        used |= {held.id for held in [self._own_model, *(p.model for p in self.plans)] if held}
        return [path for path in self._folder.glob("*") if path.name not in used]

    def _ready(self, plan_id: str, plan: Plan) -> HeldPlan:
        mission, model = plan.mission, self._own_model
        if not (model and model.model.suits(mission)):
            try:
                shipped = choose_model(self._policy, mission)
                model = self._keep(shipped) if shipped else None
            except InputError as error:
                log.error("%s", error)
                model = None
        summary = PlanSummary(
            id=plan_id[:12],
            scenario=mission.name,
            digest=mission.digest,
            start_ms=mission.start_ms,
            end_ms=mission.end_ms,
        )
        return HeldPlan(plan_id, prepare(plan, self._policy), model, summary)

    def _keep(self, model: Model) -> HeldModel:
        """File a model that was not uploaded, so that a replay finds it after an upgrade."""
        data = model.encode()
        path = self._folder / content_id(data)
        try:
            if not path.exists():
                write_whole(path, data)
        except OSError as error:
            log.error("%s cannot be stored for replays (%s)", path, error.strerror)
        return HeldModel(path.name, model)

    def _restore_model(self, path: Path | None) -> None:
        try:
            uploaded = read_model(self._folder, self._ledger.model) if self._ledger.model else None
            if uploaded and uploaded.manifest.policy == self._policy:
                self._own_model = HeldModel(self._ledger.model, uploaded)
            elif path and self._policy in WIDTHS:
                model = load_model(path)
                if model.manifest.policy != self._policy:
                    raise InputError(f"{path}: the model is for {model.manifest.policy}")
                self._own_model = self._keep(model)
        except InputError as error:
            log.error("%s; following the plan's schedule until a model is uploaded", error)
            self._own_model_failed = True

    def _restore_plans(self) -> None:
        last = self._ledger.last_slot()
        for plan_id in self._ledger.plans:
            try:
                held = self._ready(plan_id, read_plan(self._folder, plan_id))
            except InputError as error:
                log.error("%s; upload it again", error)
                continue
            if last and last.plan == plan_id:
                self.running = held
            else:
                self.waiting.append(held)


def _overlap(a: Mission, b: Mission, from_ms: int) -> bool:
    return max(a.start_ms, b.start_ms, from_ms) < min(a.end_ms, b.end_ms)
