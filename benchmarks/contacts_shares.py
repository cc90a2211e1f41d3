"""Each policy's share of the bound under contacts, and the time of a tick. See docs/results.md."""

import contextlib
import tempfile
import time
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import satlock
from common import Targets, five_cities, reference_data, share_of
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.simulation import simulate
from satlock_controller.decision.contacts import prices
from satlock_controller.decision.model_files import load_model
from satlock_controller.decision.network import Model
from satlock_controller.decision.warm_up import warm_up
from satlock_controller.service.sequencer import Sequencer
from satlock_core.arrays import Bools
from satlock_core.names import Policy
from satlock_core.plan.plan import Plan

CASES = Path(__file__).parents[1] / "tests/cases"
Run = tuple[GroundSegment, Plan, Bools, int]


@cache
def trained() -> Model:
    with tempfile.TemporaryDirectory() as folder:
        return load_model(satlock.train("coordinated", Path(folder, "prices.onnx"), unit="contact"))


def flat() -> Any:
    return mock.patch.object(prices.Pricing, "prices", lambda self, *_: self.flat)


def markov_runs(name: str, skies: int, time_limit_s: float = 60) -> list[Run]:
    ground = GroundSegment.of(CASES / f"{name}.toml", solver="highs", time_limit_s=time_limit_s)
    plan, outlook = ground.first_plan(), ground.outlook
    return [(ground, plan, ground.climate.sky("markov", outlook, n), n) for n in range(skies)]


def flown(runs: Iterable[Run], policy: Policy, model: Model | None = None) -> np.ndarray:
    values = []
    for ground, plan, sky, seed in runs:
        truth = ground.truth(sky, seed)
        values.append(truth.score(*simulate(plan, truth, policy, model)).objective)
    return np.array(values)


def compare(targets: Targets | None, runs: list[Run]) -> float:
    """Print each policy's share of the bound over these runs, and return `coordinated`'s."""
    bounds = np.array(
        [g.hindsight(sky, plan.opening, seed).objective_bound for g, plan, sky, seed in runs]
    )
    print(f"  the bound is {bounds.mean() / 1e6:.3f} Mbit")
    ways: dict[str, tuple[Policy, Model | None]] = {
        "sampled": ("coordinated", None),
        "flat": ("coordinated", None),
        "greedy-global": ("greedy-global", None),
        "plan": ("plan", None),
        "learned": ("coordinated", trained()),
    }
    values, shares = {}, {}
    for name, way in ways.items():
        with flat() if name == "flat" else contextlib.nullcontext():
            values[name] = flown(runs, *way)
        shares[name], error = share_of(values[name], bounds)
        print(f"  {name} {shares[name]:.1f} ± {error:.1f}", flush=True)
    lead, error = share_of(values["learned"] - values["sampled"], bounds)
    print(f"  learned less sampled, sky by sky {lead:.1f} ± {error:.1f}")
    rival = max(shares["greedy-global"], shares["plan"])
    if targets:
        targets.at_least("the lead over both other policies", shares["sampled"] - rival, 0)
    return shares["sampled"]


def europe(targets: Targets) -> None:
    """one satellite for a week, over 50 skies"""
    targets.at_least("coordinated", compare(targets, markov_runs("europe", 50)), 93)


def europe_weak(targets: Targets) -> None:
    """the same on a CubeSat-class link"""
    targets.at_least("coordinated", compare(targets, markov_runs("europe-weak", 50)), 93)


def europe_24(targets: Targets) -> None:
    """24 satellites for two days, over 10 skies"""
    compare(targets, markov_runs("europe-24", 10, time_limit_s=20))


def recorded_runs() -> list[Run]:
    if not (data := reference_data()):
        return []
    like = satlock.load_scenario(CASES / "europe.toml")
    scenario = five_cities(data).changed(
        constellation={"file": data / "orbits/2022-11-02/micius.tle"},
        rules=like.rules,
        slot_s=like.slot_s,
        duration_s=like.duration_s,
        replan_s=None,
    )
    runs = []
    for window in range(20):
        start = datetime(2024, 1, 2, tzinfo=UTC) + timedelta(18 * window)
        ground = GroundSegment.of(scenario.changed(start=start), solver="highs")
        sky = ground.climate.sky("recorded", ground.outlook, 0)
        runs.append((ground, ground.first_plan(), sky, window))
    return runs


def real_contacts(targets: Targets) -> None:
    """Micius over five cities under their recorded cloud: 20 weeks of 2024"""
    if runs := recorded_runs():
        compare(None, runs)  # reported as it comes out


def tick(targets: Targets) -> None:
    """every tick of one sky on europe-24, without the ledger's write"""
    warm_up("coordinated")
    advance, times_ms = Sequencer.advance, []

    def timed(sequencer: Sequencer, now_ms: int) -> Any:
        began = time.perf_counter()
        decided = advance(sequencer, now_ms)
        times_ms.append(1e3 * (time.perf_counter() - began))
        return decided

    with mock.patch.object(Sequencer, "advance", timed):
        flown(markov_runs("europe-24", 1, time_limit_s=20), "coordinated")
    print(f"  {len(times_ms)} ticks: median {np.median(times_ms):.2f} ms, most {max(times_ms):.0f}")
    targets.at_most("the 99th percentile, in ms", float(np.percentile(times_ms, 99)), 100)


PARTS = europe, europe_weak, europe_24, real_contacts, tick

if __name__ == "__main__":
    Targets().run(*PARTS)
