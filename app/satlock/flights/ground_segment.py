"""The ground segment: from a scenario to a plan, and to the next plan as a mission unfolds."""

import time
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from satlock.arguments import Progress, check_choice, check_range, silent
from satlock_core.arrays import Bools, Ints
from satlock_core.contacts.mission import ContactMission
from satlock_core.errors import InputError
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.mission.outlook import Outlook
from satlock_core.names import PlanWeather, Solver
from satlock_core.pairing.closing import closing_pairings
from satlock_core.plan.plan import Plan
from satlock_core.solving.effort import Effort, default_gap
from satlock_hil.devices.shot_noise import ShotNoise
from satlock_hil.devices.truth import AnyTruth, ContactTruth, Truth
from satlock_hil.fleet import Replanning
from satlock_planner.contacts.problem import ContactProblem
from satlock_planner.planning import Hindsight, hindsight, make_plan, pose
from satlock_planner.slots.problem import Problem
from satlock_world.build import build_mission
from satlock_world.scatter import Scatter
from satlock_world.scenario.scenario import Scenario
from satlock_world.scenario.scenario_file import load_scenario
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
    solves: bool = True
    """If this is false, plans have no schedule, which suits a flight that would not read one."""

    @staticmethod
    def of(
        source: Source,
        *,
        solver: Solver = Effort.solver,
        time_limit_s: float = Effort.time_limit_s,
        gap: float | None = None,
        replan_s: float | None = None,
    ) -> "GroundSegment":
        """Load a scenario, and make ready to plan it.

        A `replan_s` replaces the scenario's, and 0 turns re-planning off. With no `gap`, the
        unit's own applies.
        """
        check_choice("solver", solver, Solver)
        check_range("the time limit", time_limit_s, 0, 1e6)
        if gap is not None:
            check_range("the gap", gap, 0, 0.99)
        scenario = load_scenario(source)
        if replan_s is not None:
            scenario = scenario.changed(replan_s=replan_s or None)
        if scenario.plan_slots < scenario.slots and not scenario.replan_s:
            raise InputError(
                f"{scenario.name}: the first plan would run out after plan_span_s, since "
                f"re-planning is off; set replan_s to at most {scenario.plan_span_s:.12g}, or drop "
                "plan_span_s (a flight in real time never re-plans)"
            )
        climate = Climate(scenario)
        outlook = climate.outlook()
        mission = build_mission(scenario)
        effort = Effort(
            solver,
            time_limit_s,
            default_gap(mission) if gap is None else gap,
        )
        return GroundSegment(scenario, mission, climate, outlook, effort)

    def first_plan(
        self,
        weather: PlanWeather = "expected",
        seed: int = 0,
        opening: Accounts | None = None,
        progress: Progress = silent,
    ) -> Plan:
        mission, outlook = self.planned_from(0), self.outlook.until(self._plan_end(0))
        sky: Bools | Outlook = outlook
        if weather != "expected":
            sky = self.climate.sky(weather, self.outlook, seed)[: mission.slots]
        opening = opening or Accounts.empty(mission)
        problem = pose(mission, sky, opening)
        return self._solve(problem, outlook, sky, weather, progress)

    def planned_from(self, slot: int) -> Mission:
        """Return the part of the window that a plan covers, if it starts with this slot."""
        return self.mission.between(slot, self._plan_end(slot))

    def replanning(self, sky: Bools) -> Replanning:
        """Return how a flight under this sky is planned again."""

        def plan(slot: int, accounts: Accounts, pointing: Ints) -> Plan:
            return self.replan(slot, accounts, pointing, sky[slot - 1])

        return Replanning(self.replan_slots, plan)

    def replan(self, slot: int, accounts: Accounts, pointing: Ints, last_seen: Bools) -> Plan:
        """Return a plan from this slot on, knowing only the past and the outlook."""
        mission, opening = self.planned_from(slot), accounts.copy()
        outlook = self.outlook.until(self._plan_end(slot)).after(slot, last_seen)
        closes = not mission.objective.keeps_pools_across_plans
        if closes and self.scenario.plan_slots == self.scenario.replan_slots <= slot:
            ending = self.planned_from(slot - self.scenario.plan_slots)
            for pairing in closing_pairings(ending, opening):  # made before this plan starts
                opening.pair(ending, pairing)
        problem = pose(mission, outlook, opening, pointing)
        effort = replace(self.effort, gap=max(self.effort.gap, _REPLAN_GAP))
        return replace(self, effort=effort)._solve(problem, outlook, outlook, "expected", silent)

    def truth(self, sky: Bools, seed: int) -> AnyTruth:
        mission = self._true_mission(seed)
        if isinstance(mission, ContactMission):
            return ContactTruth(mission, sky, seed)
        noise = ShotNoise(self.mission, self.scenario.link, self.scenario.slot_s, seed)
        return Truth(self.mission, sky, noise)

    def hindsight(self, sky: Bools, opening: Accounts, seed: int = 0) -> Hindsight:
        """Return the best that could be done, knowing the sky and the seed's losses."""
        return hindsight(self._true_mission(seed), sky, opening, self.effort)

    def _true_mission(self, seed: int) -> Mission:
        if self._scatter and isinstance(self.mission, ContactMission):
            return self._scatter.drawn(self.mission, seed)
        return self.mission

    @cached_property
    def _scatter(self) -> Scatter | None:
        link = self.scenario.link
        if self.mission.unit == "contact" and link.model == "decoy" and link.scatter_db:
            return Scatter(self.scenario, link)
        return None

    def _plan_end(self, first_slot: int) -> int:
        return min(first_slot + self.scenario.plan_slots, self.mission.slots)

    @cached_property
    def replan_slots(self) -> set[int]:
        """The slots in which a new plan starts.

        A new plan is skipped where it would have nothing to choose before the next one, if the
        running plan outlasts that wait.
        """
        slots, starts = self.mission.slots, self.mission.options.slot_start
        every, running_end, due = self.scenario.replan_slots, self._plan_end(0), set()
        for slot in range(every, slots, every):
            runs_out = running_end <= slot + every and running_end < slots
            if runs_out or starts[slot] < starts[min(slot + every, slots)]:
                due.add(slot)
                running_end = self._plan_end(slot)
        return due

    def _solve(
        self,
        problem: Problem | ContactProblem,
        outlook: Outlook,
        sky: Bools | Outlook,
        weather: PlanWeather,
        progress: Progress,
    ) -> Plan:
        if not self.solves:
            return Plan.unsolved(problem.mission, outlook, problem.opening)
        began = time.monotonic()
        progress("Planning", 0, 1)
        start = np.zeros(0, dtype=np.int64)
        if isinstance(problem, Problem) and len(problem.mission.options) > _WARM_START_OPTIONS:
            from satlock_controller.decision.rehearsal import rehearse

            chance = sky.clear_chance if isinstance(sky, Outlook) else sky
            start = rehearse(Plan.unsolved(problem.mission, outlook, problem.opening), chance)
        left_s = self.effort.time_limit_s - (time.monotonic() - began)
        effort = replace(self.effort, time_limit_s=left_s)
        return make_plan(problem, outlook, weather, effort, start, progress)
