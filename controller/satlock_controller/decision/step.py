"""One slot's decision. The daemon, evaluation, training and replay all call this."""

import numpy as np

from satlock_controller.decision.network import ModelFailure
from satlock_controller.decision.policies import POLICIES, follow_plan
from satlock_controller.decision.state import Decision, Observation, State
from satlock_core.arrays import NONE

_IDLE = Decision(np.zeros(0, dtype=np.int64))


def step(state: State, observation: Observation) -> Decision:
    """Choose the slot's options, and note in `state` where that leaves the satellites pointing."""
    slot = observation.slot
    if not 0 <= slot < len(state.offers):
        raise IndexError(f"the plan has no slot {slot}")
    if not state.offers[slot]:
        state.next_slot = NONE
        return _IDLE
    if slot != state.next_slot:  # every satellite was idle in between
        state.pointing[:] = NONE
    state.next_slot = slot + 1
    try:
        return POLICIES[state.policy](state, observation)
    except ModelFailure as failure:
        why = f"following the plan's schedule, because the model failed: {failure}"
        return follow_plan(state, observation)._replace(fallback=why)
