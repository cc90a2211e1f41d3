"""Planning a scenario."""

from datetime import datetime

from satlock.api.arguments import Progress, check_choice, check_range, silent
from satlock.ground_segment import GroundSegment, Source, accounts_of
from satlock_core.names import PlanWeather, Solver
from satlock_core.plan.plan import Plan
from satlock_core.wire.messages import Status
from satlock_world.scenario.scenario_file import load_scenario


def plan(
    scenario: Source,
    *,
    weather: PlanWeather = "expected",
    seed: int = 0,
    solver: Solver = "cbc",
    time_limit_s: float = 60.0,
    gap: float = 1e-3,
    start: datetime | str | None = None,
    controller: Status | None = None,
    progress: Progress = silent,
) -> Plan:
    """Solve a scenario's ILP.

    `start` replaces the scenario's. With the status of a running `controller`, asked for with
    `pools=True`, the plan starts from its pools, and from its progress if it continues that plan.
    """
    check_choice("weather", weather, PlanWeather)
    check_range("the seed", seed, 0)
    scenario = load_scenario(scenario)
    if start is not None:
        scenario = scenario.changed(start=start)
    ground = GroundSegment.of(scenario, solver=solver, time_limit_s=time_limit_s, gap=gap)
    opening = None
    if controller:
        running = controller.plan
        continues = running is not None and running.start_ms <= scenario.start_ms < running.end_ms
        opening = accounts_of(controller, ground.mission, with_progress=continues)
    return ground.first_plan(weather, seed, opening, progress)
