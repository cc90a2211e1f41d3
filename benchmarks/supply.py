"""Keeping stocks from running dry. See docs/supply.md."""

import contextlib
import tempfile
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

import numpy as np

import satlock
from common import Targets, five_cities, reference_data, share_of, with_objective
from satlock.flights.controllers import fleet_settings, in_memory
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.sky_flights import SkyFlights
from satlock.flights.sustainable_use import largest_factor, shares_by_seed
from satlock.flights.sustainable_use import with_use as with_scaled_use
from satlock.flights.trial import Trial
from satlock_controller.decision.model_files import choose_model
from satlock_controller.service.settings import Settings
from satlock_controller.storage.database import FILE_NAME, read_only_copy
from satlock_core.names import Policy, Weather
from satlock_world.scenario.scenario import Scenario

_SKIES = 20
_FIRST_GUESS = 2000  # bits a day


def with_use(scenario: Scenario, use_bits_per_day: float, stock_bits: float) -> Scenario:
    use = {"use_bits_per_day": use_bits_per_day, "stock_bits": stock_bits}
    demands = [{"between": one.between, **use} for one in scenario.demands]
    return with_objective(scenario.changed(demands=demands), "supply")


def flights(scenario: Scenario, policy: Policy, weather: Weather = "markov") -> SkyFlights:
    """Return one policy's flights of a scenario, set up as `evaluate` does it."""
    ground = GroundSegment.of(scenario, time_limit_s=30)
    ground = replace(
        ground, solves=policy == "plan" or not ground.mission.objective.prices_by_stock
    )
    models = {policy: choose_model(policy, ground.mission)}
    return SkyFlights(ground, ground.first_plan(), models, weather, onboard=False)


def supply(targets: Targets) -> None:
    """europe for 14 days, each demand using 50 kbit a day from a stock of 100 kbit"""
    scenario = with_use(satlock.load_scenario("europe").changed(duration_s=14 * 86_400), 5e4, 1e5)
    ours = flights(scenario, "coordinated")
    # A loose gap keeps the relaxation's bound, which is the higher, and so the harder to approach.
    loose = replace(ours, ground=replace(ours.ground, effort=replace(ours.ground.effort, gap=0.2)))
    bounds = np.array([loose.bound(seed).objective_bound for seed in range(_SKIES)])
    print(f"  the bound serves {bounds.mean() / (14 * 10 * 5e4):.1%} of the use", flush=True)
    shares = {}
    for name, rival in (
        ("coordinated", ours),
        ("greedy-global", flights(scenario, "greedy-global")),
        ("plan", flights(scenario, "plan")),
        ("coordinated, for total", flights(with_objective(scenario, "total"), "coordinated")),
    ):
        stocks = (rival.scores(seed)[0].stocks.values() for seed in range(_SKIES))
        served = np.array([sum(history[-1].served_bits for history in own) for own in stocks])
        shares[name], margin = share_of(served, bounds)
        print(f"  {name}: {shares[name]:.1f} ± {margin:.1f}% of the bound", flush=True)
    best = shares.pop("coordinated")
    targets.at_least("coordinated", best, 91)
    targets.at_least("its lead over the next best", best - max(shares.values()), 0)


def supply_year(targets: Targets) -> None:
    """Micius over five cities through the recorded cloud of 2024, with rolling plans"""
    if not (data := reference_data()):
        return
    scenario = five_cities(data).changed(
        start=datetime(2024, 1, 1, tzinfo=UTC),
        duration_s=365 * 86_400,
        constellation={"file": data / "orbits/2022-11-02/micius.tle"},
        slot_s=30,
        plan_span_s=7 * 86_400,
        replan_s=5 * 86_400,
        link={"model": "decoy", "preset": "micius-flown"},
        rules={"relay": "stored", "unit": "contact", "night_only": True},
    )
    year = flights(with_use(scenario, _FIRST_GUESS, 100_000), "coordinated", "recorded")

    @cache
    def worst(factor: float) -> float:
        share = float(shares_by_seed(with_scaled_use(year, factor), 0).min())
        print(
            f"  at {_FIRST_GUESS * factor:,.0f} a day, the worst is supplied {share:.1%}",
            flush=True,
        )
        return share

    for availability in (0.95, 0.99):
        factor = largest_factor(lambda f, a=availability: worst(f) >= a, worst(1.0) >= availability)
        print(f"  sustainable at {availability:.0%}: {_FIRST_GUESS * factor:,.0f} bits a day")


def _arrivals(state: Path, end_ms: int) -> list[tuple[int, int, str, int]]:
    """Return when each delivery arrived and was ordered, with its demand and its bits."""
    query = "SELECT closed_ms, ordered_ms, demand, keep_bits FROM numbered_deliveries"
    with contextlib.closing(read_only_copy(state / FILE_NAME)) as db:
        return db.execute(f"{query} WHERE closed_ms < ?", (end_ms,)).fetchall()


def supply_arrival(targets: Targets) -> None:
    """on board under a radio, with the users' dry time as scored and as their key really arrived"""
    world = satlock.load_scenario("global")
    contacts = world.rules.changed(unit="contact")
    cases = {
        "global": with_use(world.changed(rules=contacts, slot_s=30, replan_s=86_400), 5e4, 5e4),
        "europe": with_use(satlock.load_scenario("europe").changed(duration_s=604_800), 5e4, 1e5),
    }
    for name, scenario in cases.items():
        radio = {"command_stations": [scenario.stations[0].name]}
        ground = replace(GroundSegment.of(scenario.changed(radio=radio)), solves=False)
        mission, plan = ground.mission, ground.first_plan()
        trial = Trial.of(ground, "markov", 0, ())
        with tempfile.TemporaryDirectory() as folder:
            settings = Settings(Path(folder), clock="bench", keep_slots=mission.slots)
            fleet = fleet_settings(settings, mission, onboard=True)
            with in_memory(fleet) as wirings:
                flight = trial.fly_fleet(wirings, plan, None, onboard=True)
            arrivals = sorted(row for one in fleet for row in _arrivals(one.state, mission.end_ms))
        scored = trial.truth.score(flight.chosen, flight.pairings).stocks
        real = {mission.demand_names[k]: history[0] for k, history in scored.items()}
        for time_ms, _, demand, bits in arrivals:
            real[demand] = real[demand].filled(time_ms, bits)
        hours = [(arrived - ordered) / 3.6e6 for arrived, ordered, *_ in arrivals]
        scored_h = np.mean([history[-1].dry_ms for history in scored.values()]) / 3.6e6
        real_h = np.mean([stock.at(mission.end_ms).dry_ms for stock in real.values()]) / 3.6e6
        print(f"  {name}: a demand is dry for {scored_h:.1f} h as scored, and really {real_h:.1f}")
        print(f"  key arrives after a median of {np.median(hours):.1f} h; at most {max(hours):.1f}")
        targets.at_least("its verdict passed", flight.verdict.passed, 1)


PARTS = supply, supply_year, supply_arrival

if __name__ == "__main__":
    Targets().run(*PARTS)
