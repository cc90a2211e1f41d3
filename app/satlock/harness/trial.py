"""One flight of a controller against the harness, with the ground planning beside it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from satlock.api.arguments import Progress, check_choice, check_range, silent
from satlock.ground_segment import GroundSegment
from satlock_controller.decision.network import Model
from satlock_controller.decision.state import Observation, State, prepare
from satlock_controller.decision.step import step
from satlock_core.arrays import Ints
from satlock_core.errors import InputError
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.names import Weather
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire.client import ask_status, content_id, send_upload
from satlock_core.wire.messages import Status
from satlock_hil.bench import Flight, Wiring, fly
from satlock_hil.devices.truth import Truth
from satlock_hil.faults.fault import Fault, clouded
from satlock_hil.faults.fault_file import load_faults
from satlock_hil.faults.random_faults import draw_faults

FaultSource = str | Path | int | None


def choose_faults(
    source: FaultSource, mission: Mission, seed: int, *, with_kills: bool
) -> tuple[Fault, ...]:
    """A TOML file, "random" to draw them from the run's seed, or a seed of their own."""
    if source is None:
        return ()
    if source == "random" or str(source).isdecimal():
        own_seed = seed if source == "random" else int(str(source))
        return draw_faults(mission, own_seed, with_kills=with_kills)
    path = Path(str(source))
    if not path.suffix and not path.exists():
        raise InputError(f"{source}: no such fault file; give a TOML file, 'random' or a seed")
    return load_faults(path, mission)


@dataclass(frozen=True, eq=False)
class Trial:
    ground: GroundSegment
    weather: Weather
    seed: int
    faults: Sequence[Fault]
    truth: Truth

    @staticmethod
    def of(ground: GroundSegment, weather: Weather, seed: int, faults: Sequence[Fault]) -> "Trial":
        sky = clouded(ground.climate.sky(weather, ground.outlook, seed), faults, ground.mission)
        return Trial(ground, weather, seed, faults, ground.truth(sky, seed))

    def moved(self, start_ms: int, slot_ms: int) -> "Trial":
        """The same flight on another time grid."""
        mission = replace(self.ground.mission, start_ms=start_ms, slot_ms=slot_ms)
        return replace(
            self,
            ground=replace(self.ground, mission=mission),
            truth=replace(self.truth, mission=mission),
        )

    def fly(
        self, wiring: Wiring, plan: Plan | None, model: Model | None, progress: Progress = silent
    ) -> Flight:
        """Upload `plan` and fly it. With none, fly what the controller already holds."""
        operator = _Operator(self, wiring, model, progress)
        if plan:
            operator.upload(plan, 0)
        return fly(
            wiring, self.truth, self.faults, self.seed, operator.reference, operator.before_slot
        )


class _Operator:
    """Uploads plans, and keeps a healthy copy of the step for the judge to compare with."""

    def __init__(
        self, trial: Trial, wiring: Wiring, model: Model | None, progress: Progress
    ) -> None:
        self.trial_of, self._rig, self._model, self._progress = trial, wiring, model, progress
        self._plan: Plan | None = None
        self._plan_id, self._first_slot = "", 0
        self._state: State | None = None

    def upload(self, plan: Plan, first_slot: int) -> None:
        data = encode_plan(plan)
        send_upload(self._rig.control, data)
        self._plan, self._plan_id, self._first_slot, self._state = (
            plan,
            content_id(data),
            first_slot,
            None,
        )

    def before_slot(self, slot: int, pointing: Ints) -> None:
        ground = self.trial_of.ground
        self._progress("Flying", slot + 1, ground.mission.slots)
        if ground.replans_at(slot):
            status = ask_status(self._rig.control, pools=True)
            accounts = Accounts.of(ground.mission, status.pools, status.progress)
            self.upload(
                ground.replan(slot, accounts, pointing, self.trial_of.truth.sky[slot - 1]), slot
            )

    def reference(self, slot: int, pointing: Ints, status: Status) -> list[int] | None:
        """Known only if the controller flies our plan with our model."""
        ours = status.plan and self._plan_id.startswith(status.plan.id)
        if not (self._plan and ours and status.model == (self._model.id if self._model else None)):
            return None
        mission, own_slot = self.trial_of.ground.mission, slot - self._first_slot
        self._state = state = self._state or prepare(self._plan, status.policy, self._model)
        state.pointing, state.next_slot = pointing.copy(), own_slot
        accounts = Accounts.of(mission, status.pools, status.progress)
        clear = self.trial_of.truth.sky[slot].astype(float)
        seen = Observation(own_slot, clear, np.ones(accounts.pools.shape, dtype=bool), accounts)
        first_option = mission.options.slot_start[self._first_slot]
        return [int(first_option + option) for option in step(state, seen).chosen]


def trial_of(
    ground: GroundSegment, weather: Weather, seed: int, faults: FaultSource, *, with_kills: bool
) -> Trial:
    check_choice("weather", weather, Weather)
    check_range("the seed", seed, 0)
    return Trial.of(
        ground, weather, seed, choose_faults(faults, ground.mission, seed, with_kills=with_kills)
    )
