"""The controller's own schedule for a sky, as a start for the planner."""

import numpy as np

from satlock_controller.decision.model_files import choose_model
from satlock_controller.decision.state import Observation, as_indexes
from satlock_controller.decision.step import prepare, step
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.plan.plan import Plan


def rehearse(plan: Plan, sky: Floats | Bools) -> Ints:
    state = prepare(plan, "coordinated", choose_model("coordinated", plan.mission))
    state.samples_skies = False  # only the expected sky counts here
    available = np.ones(plan.opening.pools.shape, dtype=bool)
    seen = (
        Observation(t, clear, available, plan.opening) for t, clear in enumerate(sky.astype(float))
    )
    return np.concatenate([as_indexes(step(state, one).chosen) for one in seen])
