"""Planning a scenario."""

from dataclasses import replace
from datetime import datetime

from satlock.api.stranded import stranded_key
from satlock.arguments import Progress, check_choice, check_range, silent
from satlock.flights.ground_segment import GroundSegment, Source
from satlock_core.errors import warn
from satlock_core.mission.accounts import Accounts
from satlock_core.names import PlanWeather, Solver
from satlock_core.plan.plan import Plan
from satlock_core.solving.effort import Effort
from satlock_core.times import iso
from satlock_core.wire.messages import Status
from satlock_world.scenario.scenario_file import load_scenario


def plan(
    scenario: Source,
    *,
    weather: PlanWeather = "expected",
    seed: int = 0,
    solver: Solver = Effort.solver,
    time_limit_s: float = Effort.time_limit_s,
    gap: float | None = None,
    start: datetime | str | None = None,
    controller: Status | None = None,
    progress: Progress = silent,
) -> Plan:
    """Solve a scenario's ILP, and return a plan for its window or the first `plan_span_s` of it.

    The solver stops within `gap` of its bound, or after `time_limit_s`. `weather` is the sky to
    plan for, which `seed` draws if it is random, and `start` replaces the scenario's start.

    With the status of a running `controller`, asked for with `pools=True`, the plan starts from its
    pools and stocks, and from its progress if it continues that plan. It schedules nothing in the
    outages that the controller has been told of, and warns of any key that it holds under a name
    that the scenario lacks.
    """
    check_choice("weather", weather, PlanWeather)
    check_range("the seed", seed, 0)
    scenario = load_scenario(scenario)
    if start is not None:
        stated, scenario = scenario, scenario.changed(start=start)
        floating = stated.constellation.is_designed and not stated.constellation.epoch
        if controller and controller.plan and floating and scenario.start != stated.start:
            warn(
                f"{scenario.name}: another start moves a designed orbit's satellites; to go on "
                f"with the same ones, set epoch = {iso(stated.start_ms)} under [constellation]"
            )
    if scenario.plan_slots < scenario.slots:  # orbits and forecasts need reach no further
        scenario = scenario.changed(duration_s=scenario.plan_slots * scenario.slot_s)
    ground = GroundSegment.of(scenario, solver=solver, time_limit_s=time_limit_s, gap=gap)
    opening = None
    if controller:
        for words in stranded_key(controller, ground.mission):
            warn(words)
        ground = replace(ground, mission=ground.mission.without(controller.outages))
        running = controller.plan
        continues = running is not None and running.start_ms <= scenario.start_ms < running.end_ms
        opening = Accounts.of(
            ground.mission,
            controller.pools,
            controller.progress if continues else None,
            controller.stocks,
        )
    return ground.first_plan(weather, seed, opening, progress)
