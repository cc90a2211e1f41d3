"""A sound copy of the controller's step, for the judge to compare choices with."""

from satlock_controller.decision.manifest import WIDTHS
from satlock_controller.decision.network import Model
from satlock_controller.decision.state import Observation, State
from satlock_controller.decision.step import prepare, step
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.plan.plan import Plan
from satlock_core.wire.messages import Status
from satlock_hil.judge.slots.reference import KnownPlan, Unknown
from satlock_hil.judge.slots.situation import Situation


class SoundController:
    def __init__(self, mission: Mission, model: Model | None) -> None:
        self._mission, self._model = mission, model
        self._state: State | None = None
        self.known: KnownPlan | None = None

    def follow(self, plan: Plan, first_slot: int) -> None:
        self.known, self._state = KnownPlan(plan, first_slot), None

    def choose(self, situation: Situation, status: Status) -> set[int] | Unknown:
        if not self.known:
            return Unknown("the harness could not reproduce the plan that was waiting")
        model = self._model if status.model else None
        if status.policy in WIDTHS and status.model != (model.id if model else None):
            return Unknown("the harness does not have the controller's model")
        plan, first_slot = self.known
        own_slot = situation.slot - first_slot
        self._state = state = self._state or prepare(plan, status.policy, model)
        state.resume(situation.pointing, own_slot)
        seen = Observation(
            own_slot,
            situation.clear_chance(plan.outlook, own_slot),
            situation.available,
            Accounts.of(self._mission, status.pools, status.progress),
        )
        first_option = self._mission.options.slot_start[first_slot]
        return {int(first_option + option) for option in step(state, seen).chosen}
