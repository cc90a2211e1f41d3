"""The ground segment: from a scenario to a plan, and to the next plan as a mission unfolds."""

import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from satlock.api.arguments import Progress, check_choice, check_range, silent
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.mission.outlook import Outlook
from satlock_core.mission.scoring import idle, payoffs
from satlock_core.names import PlanWeather, Solver
from satlock_core.plan.plan import Plan
from satlock_core.solving.effort import Effort
from satlock_hil.devices.shot_noise import ShotNoise
from satlock_hil.devices.truth import Truth
from satlock_planner.planning import Hindsight, hindsight, make_plan
from satlock_planner.slots.problem import Problem
from satlock_world.build import build_mission
from satlock_world.scenario.scenario_file import load_scenario
from satlock_world.scenario.schema import Scenario
from satlock_world.weather.climate import Climate

Source = str | Path | Scenario
_REPLAN_GAP = 0.01  # the next cloud costs more than this, and the last percent is slow to prove
_WARM_START_OPTIONS = 20_000  # below this, solving is quicker than loading the controller


@dataclass(frozen=True, eq=False)
class GroundSegment:
    scenario: Scenario
    mission: Mission
    climate: Climate
    outlook: Outlook
    effort: Effort

    @staticmethod
    def of(
        source: Source,
        *,
        solver: Solver = Effort.solver,
        time_limit_s: float = Effort.time_limit_s,
        gap: float = Effort.gap,
        replan_s: float | None = None,
    ) -> "GroundSegment":
        """A `replan_s` replaces the scenario's, and 0 turns re-planning off."""
        check_choice("solver", solver, Solver)
        check_range("the time limit", time_limit_s, 0, 1e6)
        check_range("the gap", gap, 0, 0.99)
        scenario = load_scenario(source)
        if replan_s is not None:
            scenario = scenario.changed(replan_s=replan_s or None)
        climate = Climate(scenario)
        outlook = climate.outlook()
        return GroundSegment(
            scenario, build_mission(scenario), climate, outlook, Effort(solver, time_limit_s, gap)
        )

    def first_plan(
        self,
        weather: PlanWeather = "expected",
        seed: int = 0,
        opening: Accounts | None = None,
        progress: Progress = silent,
    ) -> Plan:
        sky: Floats | Bools = self.outlook.clear_chance
        if weather != "expected":
            sky = self.climate.sky(weather, self.outlook, seed)
        opening = opening or Accounts.empty(self.mission)
        problem = Problem(self.mission, payoffs(self.mission, sky), opening, idle(self.mission))
        return self._solve(problem, self.outlook, sky, weather, progress)

    def replans_at(self, slot: int) -> bool:
        """A new plan is skipped where it would have nothing to choose before the next one."""
        if not self.scenario.replan_s:
            return False
        every = max(1, round(self.scenario.replan_s / self.scenario.slot_s))
        starts = self.mission.options.slot_start
        return (
            slot > 0
            and slot % every == 0
            and starts[slot] < starts[min(slot + every, len(starts) - 1)]
        )

    def replan(self, slot: int, accounts: Accounts, pointing: Ints, last_seen: Bools) -> Plan:
        """A plan for the rest of the window, knowing only the past and the outlook."""
        mission, outlook = self.mission.from_slot(slot), self.outlook.after(slot, last_seen)
        problem = Problem(
            mission, payoffs(mission, outlook.clear_chance), accounts.copy(), pointing
        )
        effort = replace(self.effort, gap=max(self.effort.gap, _REPLAN_GAP))
        return replace(self, effort=effort)._solve(
            problem, outlook, outlook.clear_chance, "expected", silent
        )

    def truth(self, sky: Bools, seed: int) -> Truth:
        noise = ShotNoise(self.mission, self.scenario.link, self.scenario.slot_s, seed)
        return Truth(self.mission, sky, noise)

    def hindsight(self, sky: Bools, opening: Accounts) -> Hindsight:
        return hindsight(self.mission, sky, opening, self.effort)

    def _solve(
        self,
        problem: Problem,
        outlook: Outlook,
        sky: Floats | Bools,
        weather: PlanWeather,
        progress: Progress,
    ) -> Plan:
        began = time.monotonic()
        progress("Planning", 0, 1)
        start = np.zeros(0, dtype=np.int64)
        if len(problem.mission.options) > _WARM_START_OPTIONS:
            from satlock_controller.decision.rehearsal import rehearse

            start = rehearse(Plan.unsolved(problem.mission, outlook, problem.opening), sky)
        left_s = self.effort.time_limit_s - (time.monotonic() - began)
        effort = replace(self.effort, time_limit_s=left_s)
        return make_plan(problem, outlook, weather, effort, start, progress)
