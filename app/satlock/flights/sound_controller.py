"""A sound copy of the controller's step, for the judge to compare choices with."""

from typing import Any

from satlock_controller.decision.manifest import WIDTHS
from satlock_controller.decision.network import Model
from satlock_controller.decision.state import Decided, Observation, State
from satlock_controller.decision.step import prepare, step
from satlock_core.arrays import Floats
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.plan.plan import Plan
from satlock_core.wire.messages import Status
from satlock_hil.judge.reference import ContactName, KnownPlan, Unknown
from satlock_hil.judge.situation import Situation


class SoundController:
    def __init__(self, mission: Mission, model: Model | None) -> None:
        self._mission, self._model = mission, model
        self._state: State | None = None
        self.known: KnownPlan | None = None

    def follow(self, plan: Plan, first_slot: int) -> None:
        self.known, self._state = KnownPlan(plan, first_slot), None

    def choose(self, situation: Situation, status: Status) -> set[Any] | Unknown:
        if not self.known:
            return Unknown("the harness could not reproduce the plan that was waiting")
        model = self._model if status.model else None
        if status.policy in WIDTHS and status.model != (model.id if model else None):
            return Unknown("the harness does not have the controller's model")
        plan, first_slot = self.known
        own_slot = situation.slot - first_slot
        self._state = state = self._state or prepare(plan, status.policy, model)
        state.samples_skies = bool(status.role)  # the first release names no role
        seen = Observation(
            own_slot,
            situation.clear_chance(plan.outlook, own_slot),
            situation.available,
            Accounts.of(
                self._mission,
                status.pools,
                status.progress,
                status.stocks,
                plan.mission.time_ms(own_slot),
            ),
            situation.silent,
        )
        return self._step(state, seen, situation)

    def _step(self, state: State, seen: Observation, situation: Situation) -> set[Any]:
        state.resume(situation.pointing, seen.slot)
        first_option = self._mission.options.slot_start[situation.slot - seen.slot]
        return {int(first_option + option) for option in step(state, seen).chosen}


class SoundContactController(SoundController):
    def __init__(self, mission: Mission, model: Model | None) -> None:
        super().__init__(mission, model)
        self.start_afresh()

    def start_afresh(self) -> None:
        self._last: Decided | None = None
        self._ends: dict[ContactName, int] = {}
        """Of the contacts in force."""
        self._with_key: set[ContactName] = set()
        self._unreported_bits: dict[ContactName, int] = {}

    def expects_key(self, contact: ContactName) -> bool:
        return contact in self._with_key

    def _step(self, state: State, seen: Observation, situation: Situation) -> set[Any]:
        carried, slot_at = state.carried(self._last, seen.slot), self._mission.slot_at
        if state.can_rest(seen.slot, carried):
            return {(s, g, slot_at(a), slot_at(b)) for s, g, a, b in carried.timetable().tolist()}
        seen.accounts.pools[:] += self._awaited(situation)
        state.resume(carried, seen.slot)
        chosen = step(state, seen).chosen
        self._last, self._ends = Decided(state.plan.mission, seen.slot, chosen), {}
        columns = *chosen[:4], chosen.key_bits
        for s, g, start_ms, end_ms, bits in zip(*(c.tolist() for c in columns), strict=True):
            name = s, g, slot_at(start_ms)
            self._ends[name] = slot_at(end_ms)
            self._with_key.discard(name)
            self._unreported_bits.pop(name, None)
            if bits >= 1:
                self._with_key.add(name)
                self._unreported_bits[name] = int(bits)
        return {(*name, end) for name, end in self._ends.items()}

    def _awaited(self, situation: Situation) -> Floats:
        pools = Accounts.empty(self._mission).pools
        for (s, g, start), bits in list(self._unreported_bits.items()):
            if (s, start) in situation.reported:
                del self._unreported_bits[s, g, start]
            elif self._ends.get((s, g, start), 0) <= situation.slot:
                pools[s, g] += bits
        return pools


def sound_controller(mission: Mission, model: Model | None) -> SoundController:
    return {"slot": SoundController, "contact": SoundContactController}[mission.unit](
        mission, model
    )
