"""What a plan may really deliver, from flying it over simulated skies."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from satlock.arguments import Progress, check_range, silent
from satlock.flights.ground_segment import GroundSegment, Source
from satlock.flights.sky_flights import SkyFlights
from satlock_controller.decision.model_files import choose_model
from satlock_core.arrays import Floats
from satlock_core.errors import InputError
from satlock_core.names import Policy
from satlock_core.plan.plan import Plan
from satlock_core.solving.effort import Effort, default_gap
from satlock_core.times import iso
from satlock_world.scenario.scenario_file import load_scenario
from satlock_world.weather.climate import Climate

_POLICY: Policy = "coordinated"


class _OutOfTimeError(Exception):
    """The signal to end a flight part way, since one sky of a large mission can take minutes."""


def odds(
    scenario: Source,
    plan: Plan,
    *,
    skies: int = 100,
    time_limit_s: float | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Return each demand's range of key over a plan's span, and its chance of meeting `min_bits`.

    The default policy flies the `plan`, which was made for this scenario, under the skies of seeds
    0, 1, ..., as in `evaluate`. After `time_limit_s`, only the skies that were finished count. The
    result has the `policy`, the number of `skies`, and a row for each of the `demands`.
    """
    check_range("the number of skies", skies, 1, 1_000_000)
    if time_limit_s is not None:
        check_range("the time limit", time_limit_s, 0, 1e6)
    limit_s = math.inf if time_limit_s is None else time_limit_s
    flown: list[Floats] = []
    progress("Flying skies", 0, skies)
    with contextlib.suppress(_OutOfTimeError):
        for bits in _bits_by_sky(_ground_segment(scenario, plan, limit_s), plan, skies, limit_s):
            flown.append(bits)
            progress("Flying skies", len(flown), skies)
    demands = _by_demand(plan, np.array(flown)) if flown else []
    return {"policy": _POLICY, "skies": len(flown), "demands": demands}


def _ground_segment(source: Source, plan: Plan, limit_s: float) -> GroundSegment:
    """Build a ground segment on the plan's own mission and outlook, with its start and outages."""
    scenario, mission = load_scenario(source), plan.mission
    stations = tuple(station.name for station in scenario.stations)
    if (stations, scenario.slot_ms) != (mission.stations, mission.slot_ms):
        raise InputError(f"{scenario.name}: its stations or slot_s differ from the plan's")
    start = iso(mission.start_ms)
    scenario = scenario.changed(start=start, duration_s=mission.slots * scenario.slot_s)
    effort = Effort(plan.certificate.solver, gap=default_gap(mission))
    effort = replace(effort, time_limit_s=min(effort.time_limit_s, limit_s))
    return GroundSegment(scenario, mission, Climate(scenario), plan.outlook, effort)


def _bits_by_sky(ground: GroundSegment, plan: Plan, skies: int, limit_s: float) -> Iterator[Floats]:
    """Yield the bits [demands] that each sky adds to the plan's opening deliveries."""
    models = {_POLICY: choose_model(_POLICY, ground.mission)}
    flights, deadline = SkyFlights(ground, plan, models, "markov", onboard=False), math.inf

    def watch_clock(slot: int) -> None:
        nonlocal deadline
        if slot:  # the clock starts after the first decision, which loads the kernels
            deadline = min(deadline, time.monotonic() + limit_s)
        if time.monotonic() >= deadline:
            raise _OutOfTimeError

    for seed in range(skies):
        [score] = flights.scores(seed, watch_clock)
        yield score.accounts.delivered - plan.opening.delivered


def _by_demand(plan: Plan, bits: Floats) -> list[dict[str, Any]]:
    """Return a row for each demand, from the bits [skies, demands] that were flown.

    As in `Plan.shortfalls`, less than a bit is no shortfall.
    """
    met = (plan.mission.min_bits - plan.opening.delivered - bits < 1).mean(axis=0)
    low, median, high = np.percentile(bits, [10, 50, 90], axis=0)
    return [
        {
            "name": demand.name,
            "mean_bits": float(bits[:, k].mean()),
            "p10_bits": float(low[k]),
            "median_bits": float(median[k]),
            "p90_bits": float(high[k]),
            "min_bits": demand.min_bits,
            "chance_of_min_bits": float(met[k]) if demand.min_bits else None,
        }
        for k, demand in enumerate(plan.mission.demands)
    ]
