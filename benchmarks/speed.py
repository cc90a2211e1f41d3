"""Speed and memory, each against the plain way, measured side by side. See docs/performance.md."""

import functools
import os
import tempfile
import time
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from skyfield.api import EarthSatellite, load, wgs84

import against_release
import costly
import satlock
import year
from common import Targets, all_pairs, command, on_oneweb, reference_data, rss_anon_mb
from plain import solve_plainly
from satlock.flights.controller_process import ControllerProcess
from satlock.flights.controllers import connected
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.trial import Trial
from satlock_controller.decision.model_files import choose_model
from satlock_controller.decision.slots.features import INPUTS
from satlock_controller.decision.state import Observation
from satlock_controller.decision.step import prepare, step
from satlock_controller.service.settings import Settings
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.scoring import payoffs
from satlock_core.pairing import closing as closing_pairing
from satlock_core.plan.plan import Plan
from satlock_world.orbits.constellation import load_satellites

LARGE = "53:200/10/1"
PLAIN_LIMIT_S = 600.0
ONEWEB_EFFORT = "--gap", "0.02", "--time-limit", "300"


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def decision_seconds(
    ground: GroundSegment, seeds: range, policy: str = "coordinated"
) -> list[float]:
    """Return the seconds that the whole step takes in each slot that has a usable option."""
    plan, model = (
        Plan.unsolved(ground.mission, ground.outlook),
        choose_model(policy, ground.mission),
    )
    available, times = np.ones(plan.opening.pools.shape, dtype=bool), []
    for seed in seeds:
        sky = ground.climate.sky("markov", ground.outlook, seed)
        usable = set(ground.mission.options.slot[payoffs(ground.mission, sky).bits > 0].tolist())
        state = prepare(plan, policy, model)
        for slot, clear in enumerate(sky.astype(float)):
            taken = seconds(
                functools.partial(step, state, Observation(slot, clear, available, plan.opening))
            )
            times += [taken] * (slot in usable)
    return times


def decision(targets: Targets) -> None:
    """one slot of paper-high, against the paper's agents: in one batch, then one by one in torch"""
    torch.set_num_threads(1)
    linear, relu = torch.nn.Linear, torch.nn.ReLU
    agents = [
        torch.nn.Sequential(linear(8, 128), relu(), linear(128, 128), relu(), linear(128, 3))
        for _ in range(12)
    ]
    ground, state = GroundSegment.of("paper-high"), torch.zeros(8)
    model = choose_model("coordinated", ground.mission)
    assert model is not None
    feed = {"inputs": np.ones((2, INPUTS), np.float32)}
    rounds = []
    for first in range(0, 620, 20):  # taking turns spreads the machine's noise over all four
        with torch.no_grad():
            eager = [seconds(lambda: [agent(state) for agent in agents]) for _ in range(100)]
        bare = [seconds(lambda: model.session.run(None, feed)) for _ in range(300)]
        skies = range(first, first + 20)
        ours = decision_seconds(ground, skies)
        batched = decision_seconds(ground, skies, "independent")
        rounds.append([1e6 * np.median(times) for times in (ours, batched, eager, bare)])
    ours_us, batched_us, eager_us, bare_us = np.median(rounds[1:], axis=0)
    print(
        f"  coordinated {ours_us:.1f} µs, independent {batched_us:.1f} µs, "
        f"twelve torch calls {eager_us:.0f} µs, a bare ONNX Runtime call {bare_us:.1f} µs"
    )
    targets.at_least("times quicker than independent", batched_us / ours_us, 2)
    targets.at_least("times quicker than twelve torch calls", eager_us / ours_us, 15)
    targets.at_most("times the bare call", ours_us / bare_us, 3)


def large_decision(targets: Targets) -> None:
    """the 99th percentile at 200 satellites, against the slot's length"""
    ground = GroundSegment.of(all_pairs(LARGE))
    slow_s = float(np.quantile(decision_seconds(ground, range(30))[1:], 0.99))
    slot_s = ground.mission.slot_ms / 1000
    print(f"  {slow_s * 1e6:.0f} µs of a slot of {slot_s:g} s")
    targets.at_most("millionths of the slot", 1e6 * slow_s / slot_s, 50)


def daemon_memory(targets: Targets) -> None:
    """the daemon's RssAnon after flying paper-high"""
    with (
        tempfile.TemporaryDirectory() as folder,
        ControllerProcess(Settings(Path(folder), clock="bench")) as daemon,
    ):
        satlock.hil("paper-high", daemon.address)
        targets.at_most("MB", rss_anon_mb(daemon.process.pid), 100)


def contact_memory(targets: Targets) -> None:
    """the daemon's RssAnon after flying a europe week"""
    europe = Path(__file__).parents[1] / "tests/cases/europe.toml"
    ground = GroundSegment.of(europe, solver="highs", gap=0.05)
    plan, model = ground.first_plan(), choose_model("coordinated", ground.mission)
    with (
        tempfile.TemporaryDirectory() as folder,
        ControllerProcess(Settings(Path(folder), clock="bench")) as daemon,
        connected(daemon.address) as wiring,
    ):
        flight = Trial.of(ground, "markov", 0, []).fly(wiring, plan, model)
        targets.at_most("MB", rss_anon_mb(daemon.process.pid), 100)
    targets.at_least("verdict passed", flight.verdict.passed, 1)


def planner(targets: Targets) -> None:
    """200 satellites, 45 demands, 24 hours, to a proven gap of 1%"""
    ground = GroundSegment.of(all_pairs(LARGE, 24), gap=0.01, time_limit_s=PLAIN_LIMIT_S)
    decision_seconds(GroundSegment.of("paper-high"), range(1))  # compiling is no part of planning
    began = time.perf_counter()
    certificate = ground.first_plan().certificate
    ours_s = time.perf_counter() - began
    print(f"  ours {ours_s:.1f} s for {certificate.value_bits / 1e6:.1f} Mbit", flush=True)
    bits, plain_s, proven = solve_plainly(
        ground.mission, ground.outlook.clear_chance, 0.01, PLAIN_LIMIT_S
    )
    print(
        f"  plain {plain_s:.1f} s "
        + (f"for {bits / 1e6:.1f} Mbit" if proven else "and stopped unproven")
    )
    targets.at_most("gap", certificate.gap, 0.01)
    targets.at_least("times sooner", plain_s / ours_s, 5)


def oneweb_scenario(data: Path) -> satlock.Scenario:
    return on_oneweb(all_pairs(LARGE, rules={"relay": "stored"}), data)


def oneweb(targets: Targets) -> None:
    """OneWeb's 651 orbits, ten stations, 45 demands, 24 hours, stored relay"""
    if not (data := reference_data()):
        return
    scenario = oneweb_scenario(data)
    with tempfile.TemporaryDirectory() as folder:
        plan, plan_s, peak_mb = command(folder, scenario, "plan", *ONEWEB_EFFORT)
        targets.at_most("gap", float(str(plan["gap"])), 0.02)
        targets.at_most("seconds", plan_s, 300)
        targets.at_most("peak MB", peak_mb, 2000)
        run, run_s, _ = command(folder, scenario, "run", *ONEWEB_EFFORT)
    print(f"  a run of it took {run_s:.0f} s, for {run['share_of_bound']:.1%} of the bound")
    targets.at_least("verdict passed", run["passed"] is True, 1)


def sparse_oneweb(targets: Targets) -> None:
    """the same with only the eight demands of `global`: on its link by night, then the paper's"""
    if not (data := reference_data()):
        return
    base = satlock.load_scenario("global")
    paper = oneweb_scenario(data).changed(demands=base.demands)
    for scenario in paper.changed(link=base.link, rules=base.rules), paper:
        with tempfile.TemporaryDirectory() as folder:
            plan, plan_s, peak_mb = command(folder, scenario, "plan", *ONEWEB_EFFORT)
        print(
            f"  the {scenario.link.model} link: a gap of {plan['gap']:.1%} "
            f"in {plan_s:.0f} s and {peak_mb:.0f} MB"
        )
        targets.at_most("gap", float(str(plan["gap"])), 0.03)


def closing(targets: Targets) -> None:
    """the closing pairing for 648 satellites and 45 demands under max-min, against the simplex"""
    rules = {"relay": "stored", "objective": "max-min"}
    mission = GroundSegment.of(all_pairs("87:648/18/1", 0.1, rules=rules)).mission
    accounts = Accounts.empty(mission)
    accounts.pools[:] = np.random.default_rng(0).integers(0, 10**6, accounts.pools.shape)

    def measured(name: str, time_limit_s: float) -> tuple[float, float]:
        began, after = time.perf_counter(), accounts.copy()
        pairings = closing_pairing.closing_pairings(mission, accounts, time_limit_s)
        taken_s = time.perf_counter() - began
        for pairing in pairings:
            after.pair(mission, pairing)
        print(
            f"  {name} {taken_s:.2f} s: {after.delivered.sum() / 1e6:.1f} Mbit, "
            f"and {after.delivered.min() / 1e6:.2f} for the worst demand",
            flush=True,
        )
        return taken_s, after.delivered.min()

    ours_s, ours_bits = measured("ours", PLAIN_LIMIT_S)
    measured("greedy", 0)
    with mock.patch.object(closing_pairing, "_SIMPLEX_COLUMNS", np.inf):
        plain_s, plain_bits = measured("simplex", PLAIN_LIMIT_S)
    targets.at_least("times quicker", plain_s / ours_s, 5)
    targets.at_least("share of the simplex's worst demand", ours_bits / plain_bits, 0.9999)


def passes(targets: Targets) -> None:
    """200 satellites, ten stations and a day, against Skyfield's find_events"""
    scenario, scale = all_pairs(LARGE, 24), load.timescale()
    ends = [scale.from_datetime(scenario.start + timedelta(days)) for days in (0, 1)]
    satellites = [
        EarthSatellite.from_satrec(e.propagator(), scale) for e in load_satellites(scenario)
    ]
    places = [
        wgs84.latlon(station.latitude_deg, station.longitude_deg) for station in scenario.stations
    ]
    ours_s = seconds(lambda: satlock.passes(scenario))
    theirs_s = seconds(
        lambda: [one.find_events(place, *ends, 10) for one in satellites for place in places]
    )
    print(f"  ours {ours_s:.2f} s with each pass's key, Skyfield {theirs_s:.1f} s")
    targets.at_least("times quicker", theirs_s / ours_s, 5)


def horizon(targets: Targets) -> None:
    """`satlock run` on 200 satellites, for 4 hours and for 40"""
    with tempfile.TemporaryDirectory() as folder:
        (_, short_s, short_mb), (_, long_s, long_mb) = (
            command(folder, all_pairs(LARGE, hours), "run") for hours in (4, 40)
        )
    print(f"  {short_s:.1f} s and {short_mb:.0f} MB, then {long_s:.1f} s and {long_mb:.0f} MB")
    targets.at_most("times the time", long_s / short_s, 12)
    targets.at_most("times the memory", long_mb / short_mb, 12)


if __name__ == "__main__":
    print(f"{os.cpu_count()} cores")
    Targets().run(
        decision,
        large_decision,
        daemon_memory,
        contact_memory,
        planner,
        oneweb,
        sparse_oneweb,
        closing,
        passes,
        horizon,
        costly.costly_inputs,
        against_release.micius,
        year.year_run,
        year.year_evaluate,
    )
