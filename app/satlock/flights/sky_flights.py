"""Flying policies in process over one seed's sky."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

from satlock.flights.ground_segment import GroundSegment
from satlock.flights.simulation import simulate
from satlock_controller.decision.network import Model
from satlock_core.mission.settlement import Score
from satlock_core.names import Policy, Weather
from satlock_core.plan.plan import Plan
from satlock_planner.planning import Hindsight


@dataclass(frozen=True, eq=False)
class SkyFlights:
    ground: GroundSegment
    plan: Plan
    models: Mapping[Policy, Model | None]
    weather: Weather
    onboard: bool

    def bound(self, seed: int) -> Hindsight:
        ground, day = self._ground_on(seed)
        sky = ground.climate.sky(self.weather, ground.outlook, seed, day)
        return ground.hindsight(sky, self.plan.opening, seed)

    def scores(self, seed: int, before_slot: Callable[[int], None] = lambda _: None) -> list[Score]:
        """Return each policy's score. `before_slot` may raise, to give a flight up."""
        ground, day = self._ground_on(seed)
        plan = self.plan if ground is self.ground else ground.first_plan()
        sky = ground.climate.sky(self.weather, ground.outlook, seed, day)
        truth, replanning = ground.truth(sky, seed), ground.replanning(sky)
        fly = partial(simulate, plan, truth, onboard=self.onboard, before_slot=before_slot)
        return [
            truth.score(*fly(policy, model, replanning), plan.opening)
            for policy, model in self.models.items()
        ]

    def _ground_on(self, seed: int) -> tuple[GroundSegment, int]:
        """Return the ground segment for a seed, and the day of the record that it starts on."""
        ground, day = self.ground, seed if self.weather == "recorded" else 0
        if day and ground.climate.outlook_moves:
            ground = replace(ground, outlook=ground.climate.outlook(day))
        return ground, day
