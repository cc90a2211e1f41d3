"""Which plans the controller holds, which of them runs, and which it refuses."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from satlock_controller.decision.state import State
from satlock_controller.service.model_store import HeldModel
from satlock_core.mission.mission import Mission
from satlock_core.plan.plan import Plan
from satlock_core.times import iso
from satlock_core.wire.messages import PlanSummary, Refused

log = logging.getLogger("satlock")
MOST_WAITING = 4


@dataclass(frozen=True, eq=False)
class HeldPlan:
    id: str
    state: State
    model: HeldModel | None = None
    """The one that suited it on arrival."""

    @property
    def plan(self) -> Plan:
        return self.state.plan

    @property
    def mission(self) -> Mission:
        return self.state.plan.mission

    @property
    def summary(self) -> PlanSummary:
        mission = self.mission
        return PlanSummary(
            id=self.id[:12],
            scenario=mission.name,
            digest=mission.digest,
            start_ms=mission.start_ms,
            end_ms=mission.end_ms,
        )


class PlanQueue:
    def __init__(self) -> None:
        self.running: HeldPlan | None = None
        self.waiting: list[HeldPlan] = []

    @property
    def plans(self) -> list[HeldPlan]:
        return [self.running, *self.waiting] if self.running else [*self.waiting]

    def accept(self, held: HeldPlan, now_ms: int, save: Callable[[list[HeldPlan]], None]) -> str:
        """Take a plan, once `save` has stored the new queue. Returns what will happen to it."""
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
        save([other for other in self.plans if other is self.running or other in waiting] + [held])
        self.waiting = [*waiting, held]
        when = f"at {iso(mission.start_ms)}" if mission.start_ms > now_ms else "by the next slot"
        replacing = "".join(f", in place of {other.summary.id}" for other in rivals)
        return f"plan {held.summary.id} starts {when}{replacing}"

    def activate(self, now_ms: int) -> HeldPlan | None:
        """Start the waiting plan that covers this time, if there is one."""
        due = [
            held for held in self.waiting if held.mission.start_ms <= now_ms < held.mission.end_ms
        ]
        if due:
            self.running = due[-1]
            self.waiting = [held for held in self.waiting if held.mission.start_ms > now_ms]
            log.info("plan %s is running", due[-1].id[:12])
        return self.running if due else None


def _overlap(a: Mission, b: Mission, from_ms: int) -> bool:
    return max(a.start_ms, b.start_ms, from_ms) < min(a.end_ms, b.end_ms)
