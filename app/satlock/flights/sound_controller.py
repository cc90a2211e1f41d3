"""A sound copy of the controller's step, for the judge to compare choices with."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from satlock_controller.decision.manifest import WIDTHS
from satlock_controller.decision.network import Model
from satlock_controller.decision.state import (
    Decided,
    Observation,
    Rights,
    State,
    as_in_force,
    as_indexes,
)
from satlock_controller.decision.step import prepare, step
from satlock_core.arrays import Floats, Ints
from satlock_core.contacts.contact import Contact
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.wire.capabilities import Capabilities
from satlock_core.wire.messages import Status
from satlock_hil.judge.reference import ContactName, KnownPlan, Unknown
from satlock_hil.judge.situation import Situation

Chosen = TypeVar("Chosen", int, Contact)


class _SoundController(ABC, Generic[Chosen]):
    def __init__(self, mission: Mission, model: Model | None) -> None:
        self._mission, self._model = mission, model
        self._state: State | None = None
        self.known: KnownPlan | None = None

    def follow(self, known: KnownPlan) -> None:
        self.known, self._state = known, None

    def choose(self, situation: Situation, status: Status) -> set[Chosen] | Unknown:
        if not self.known:
            return Unknown("the harness could not reproduce the plan that was waiting")
        model = self._model if status.model else None
        if status.policy in WIDTHS and status.model != (model.id if model else None):
            return Unknown("the harness does not have the controller's model")
        plan, own_slot = self.known.plan, situation.slot - self.known.first_slot
        self._state = state = self._state or prepare(plan, status.policy, model)
        state.samples_skies = Capabilities.of(status).samples_skies
        now_ms, station_time = plan.mission.time_ms(own_slot), situation.station_time
        seen = Observation(
            own_slot,
            situation.clear_chance(plan.outlook, own_slot),
            situation.available,
            Accounts.of(self._mission, status.pools, status.progress, status.stocks, now_ms),
            situation.silent,
            Rights(*station_time) if station_time else None,
            situation.graced,
        )
        return self._step(state, seen, situation)

    @abstractmethod
    def _step(self, state: State, seen: Observation, situation: Situation) -> set[Chosen]: ...


class SoundSlotController(_SoundController[int]):
    def _step(self, state: State, seen: Observation, situation: Situation) -> set[int]:
        state.resume(situation.pointing, seen.slot)
        first_option = self._mission.options.slot_start[situation.slot - seen.slot]
        return {int(first_option + option) for option in as_indexes(step(state, seen).chosen)}


class SoundContactController(_SoundController[Contact]):
    def __init__(self, mission: Mission, model: Model | None) -> None:
        super().__init__(mission, model)
        self.wanted: Ints | None = None
        self.start_afresh()

    def start_afresh(self) -> None:
        self._last: Decided | None = None
        self._ends: dict[ContactName, int] = {}
        """This has the end of each contact in force."""
        self._with_key: set[ContactName] = set()
        self._unreported_bits: dict[ContactName, int] = {}

    def follow(self, known: KnownPlan) -> None:
        if self.known and self.known.end_slot < known.from_slot:
            self._last = None  # nothing is carried across a time without a plan
        super().follow(known)

    def expects_key(self, contact: ContactName) -> bool:
        return contact in self._with_key

    def _step(self, state: State, seen: Observation, situation: Situation) -> set[Contact]:
        carried, self.wanted = as_in_force(state.carried(self._last, seen.slot)), None
        if state.can_rest(seen.slot, carried):
            return set(carried.contacts.in_slots(self._mission).each())
        seen.accounts.pools[:] += self._awaited(situation)
        state.resume(carried, seen.slot)
        decision = step(state, seen)
        chosen, self.wanted = as_in_force(decision.chosen), decision.wanted
        self._last, self._ends = Decided(state.plan.mission, seen.slot, chosen), {}
        contacts = chosen.contacts.in_slots(self._mission).each()
        for contact, bits in zip(contacts, chosen.key_bits.tolist(), strict=True):
            name = ContactName.of(contact)
            self._ends[name] = contact.end
            self._with_key.discard(name)
            self._unreported_bits.pop(name, None)
            if bits >= 1:
                self._with_key.add(name)
                self._unreported_bits[name] = int(bits)
        return set(contacts)

    def _awaited(self, situation: Situation) -> Floats:
        """Return the key [satellites, stations] expected of contacts that are over, unreported."""
        pools = Accounts.empty(self._mission).pools
        for name, bits in list(self._unreported_bits.items()):
            if (name.satellite, name.start) in situation.reported:
                del self._unreported_bits[name]
            elif self._ends.get(name, 0) <= situation.slot:
                pools[name.satellite, name.station] += bits
        return pools


def sound_controller(
    mission: Mission, model: Model | None
) -> SoundSlotController | SoundContactController:
    return (SoundContactController if mission.unit == "contact" else SoundSlotController)(
        mission, model
    )
