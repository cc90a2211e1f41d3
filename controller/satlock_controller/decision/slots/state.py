"""One slot's decision, and where it leaves the satellites pointing."""

from collections.abc import Callable

import numpy as np

from satlock_controller.decision.manifest import WIDTHS
from satlock_controller.decision.network import ModelFailure
from satlock_controller.decision.slots.live_lookahead import LiveLookahead
from satlock_controller.decision.slots.option_arrays import option_arrays
from satlock_controller.decision.slots.policies import POLICIES, follow_plan
from satlock_controller.decision.slots.pricing import pricing_for
from satlock_controller.decision.slots.stored_lookahead import StoredLookahead
from satlock_controller.decision.state import (
    Choice,
    Decided,
    Decision,
    DeviceReadings,
    Network,
    Observation,
    State,
    as_indexes,
)
from satlock_core.arrays import NONE, Floats, Ints
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.scoring import idle
from satlock_core.names import Policy
from satlock_core.plan.plan import Plan

_IDLE = Decision(np.zeros(0, dtype=np.int64))


def lookahead_for(plan: Plan) -> LiveLookahead | StoredLookahead | None:
    """Return the plan's sampling of skies.

    There is none where a satellite's stored key is worth more or less for what the others deliver.
    """
    mission = plan.mission
    if not mission.relay.pooled_stations:
        return LiveLookahead(plan)
    return None if mission.is_coupled else StoredLookahead(plan)


class SlotState(State):
    def __init__(self, plan: Plan, policy: Policy, network: Network | None = None) -> None:
        super().__init__(plan, policy, network)
        self.arrays = option_arrays(plan)
        self.fields = tuple(self.arrays)
        """The arrays as a plain tuple, which numba takes in half the time."""
        self.pricing = pricing_for(plan)
        self.lookahead = lookahead_for(plan) if policy == "coordinated" else None
        self.pointing = idle(plan.mission)
        """[satellites] Each satellite's target in the slot before the next to be decided."""
        self._offers: list[bool] = (np.diff(self.arrays.slot_start) > 0).tolist()
        self._next_slot = 0

    def carried(self, last: Decided | None, slot: int) -> Ints:
        """Return each satellite's target in the slot before, or NONE if it was idle."""
        mission = self.plan.mission
        pointing = idle(mission)
        if last and last.mission.unit == mission.unit and last.span_ms[1] == mission.time_ms(slot):
            options = as_indexes(last.chosen).tolist()
            for target, satellites, _ in map(last.mission.describe, options):
                for name in mission.satellite_index.keys() & satellites:
                    aim = mission.target_index.get(target, len(mission.targets))
                    pointing[mission.satellite_index[name]] = aim
        return pointing

    def resume(self, carried: Choice, slot: int) -> None:
        pointing = as_indexes(carried)
        if pointing.shape != self.pointing.shape:
            raise ValueError("the pointing is for another plan")
        self.pointing, self._next_slot = pointing.copy(), slot

    def observe(
        self, slot: int, readings: DeviceReadings, accounts: Accounts, awaited: Callable[[], Floats]
    ) -> Observation:
        return Observation(
            slot, readings.sky(self.plan, slot), readings.links(self.plan, slot), accounts
        )

    def step(self, seen: Observation) -> Decision:
        slot = seen.slot
        if not 0 <= slot < len(self._offers):
            raise IndexError(f"the plan has no slot {slot}")
        if not self._offers[slot]:
            self._next_slot = NONE
            return _IDLE
        if slot != self._next_slot:  # every satellite was idle in between
            self.pointing[:] = NONE
        self._next_slot = slot + 1
        try:
            return POLICIES[self.policy](self, seen)
        except ModelFailure as failure:
            why = f"following the plan's schedule, because the model failed: {failure}"
            return follow_plan(self, seen)._replace(fallback=why)

    def missing(self) -> str:
        lacks = self.policy in WIDTHS and self.network is None
        return "following the plan's schedule, because there is no model" if lacks else ""

    def in_words(self, chosen: Choice) -> list[str]:
        described = map(self.plan.mission.describe, as_indexes(chosen).tolist())
        return [f"{target} by {' and '.join(satellites)}" for target, satellites, _ in described]
