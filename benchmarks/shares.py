"""Each policy's share of the bound. See docs/results.md."""

import contextlib
import itertools
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import contacts_shares
import onboard
import radio
import satlock
import seasons
import spooled
import supply
from common import (
    Targets,
    all_pairs,
    five_cities,
    on_oneweb,
    reference_data,
    share_of,
    with_objective,
)
from satlock.flights.controllers import MemoryController
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.simulation import simulate
from satlock.flights.sound_controller import sound_controller
from satlock_controller.decision.model_files import choose_model
from satlock_controller.service.settings import Settings
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.outlook import Outlook
from satlock_core.names import Policy
from satlock_core.pairing.planned import Orders
from satlock_core.wire.client import ask_status
from satlock_hil.bench import fly
from satlock_hil.fleet import Replanning
from satlock_hil.ground_network import GroundNetwork

# Expected shares in percent. A drift of over a point means that the model or a policy changed.
BASELINES = {
    "paper-low": {
        "greedy": 98.9,
        "caleffi": 94.1,
        "pant": 94.1,
        "direct": 98.7,
        "greedy-global": 97.6,
    },
    "paper-high": {
        "greedy": 88.4,
        "caleffi": 88.1,
        "pant": 88.1,
        "direct": 88.4,
        "greedy-global": 97.3,
    },
}
RIVALS: Sequence[Policy] = "coordinated", "greedy-global", "plan"


def evaluated(
    scenario: Any, policies: Sequence[Policy], **how: Any
) -> tuple[satlock.Evaluation, dict[str, float]]:
    result = satlock.evaluate(scenario, policies, **how)
    bound_mbit = result.bound.objective.mean() / 1e6
    print(f"  {result.mission.rules.objective}: the bound is {bound_mbit:.3f} Mbit")
    shares = {name: [100 * (part or 0) for part in result.share(name)] for name in result.policies}
    print(
        "  "
        + ", ".join(f"{name} {share:.1f} ± {error:.1f}" for name, (share, error) in shares.items()),
        flush=True,
    )
    return result, {name: share for name, (share, _) in shares.items()}


def ablations(scenario: Any, result: satlock.Evaluation, **how: Any) -> dict[str, float]:
    """Return the share that `coordinated` gets with each of its parts taken away or added.

    It flies the evaluation's own skies, and is never re-planned.
    """
    ground = GroundSegment.of(scenario, **how)
    plan, model = ground.first_plan(), choose_model("coordinated", ground.mission)

    def zeros(rows: np.ndarray) -> np.ndarray:
        return np.zeros((len(rows), 1), np.float32)

    def flown(seed: int, network: Any, told: bool) -> float:
        sky = ground.climate.sky("markov", ground.outlook, seed)
        outlook = Outlook(sky.astype(float), np.zeros(sky.shape[1])) if told else plan.outlook
        truth, own = ground.truth(sky, seed), replace(plan, outlook=outlook)
        choices = simulate(own, truth, "coordinated", network)
        return truth.score(*choices, plan.opening).objective

    def unsampled() -> Any:
        return mock.patch("satlock_controller.decision.slots.state.lookahead_for", lambda _: None)

    shares = {}
    for name, network, told, sampling in (
        ("network alone", model, False, unsampled()),
        ("neither", zeros, False, unsampled()),
        ("told the sky", model, True, contextlib.nullcontext()),
    ):
        with sampling:
            values = np.array([flown(seed, network, told) for seed in result.seeds])
        shares[name], error = share_of(values, result.bound.objective)
        print(f"  {name} {shares[name]:.1f} ± {error:.1f}", flush=True)
    return shares


def paper(targets: Targets) -> None:
    """the paper's two scenarios, over 1,000 skies"""
    for name, expected in BASELINES.items():
        _, shares = evaluated(name, (), seeds=1000)
        worst = max(abs(shares[policy] - share) for policy, share in expected.items())
        targets.at_most(f"{name}, baselines' distance from their check values", worst, 1)


def network(targets: Targets) -> None:
    """live relay on several networks, with and without the sampled skies and the model"""
    cases = [(name, name, 300, 98.8) for name in BASELINES]
    walkers = "53:64/8/1", "53:120/12/1", "70:120/10/1", "87:120/6/1", "53:200/10/1", "87:648/18/1"
    cases += [(walker, all_pairs(walker), 40, 98.8) for walker in walkers]
    for name, scenario, seeds, target in cases:
        result, shares = evaluated(scenario, RIVALS, seeds=seeds)
        targets.at_least(f"{name}, {seeds} skies", shares["coordinated"], target)
        neither = ablations(scenario, result)["neither"]
        targets.at_most("with neither", neither, round(shares["coordinated"], 1))


def stored(targets: Targets) -> None:
    """global, over 20 skies, re-planned every three hours and then not at all"""
    for objective in ("total", "max-min"):
        scenario = with_objective(satlock.load_scenario("global"), objective)
        _, shares = evaluated(scenario, RIVALS, seeds=20, solver="highs")
        ours = shares.pop("coordinated")
        targets.at_least("coordinated", ours, 96)
        targets.at_least("its lead", ours - max(shares.values()), 0)
        result, _ = evaluated(scenario, RIVALS, seeds=20, solver="highs", replan_s=0)
        ablations(scenario, result)


def replaced_week(scenario: satlock.Scenario, hours: int, *, informed: bool = True) -> float:
    """Return the percentage of a clear week's bound that the service delivers.

    It gets a new three-day plan every so many hours. The last plans reach past the week, so there
    is never a closing pairing.
    """
    ground, three_days = GroundSegment.of(scenario), scenario.changed(duration_s=3 * 86_400)
    sky = ground.climate.sky("clear", ground.outlook, 0)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(MemoryController(Settings(Path(folder), clock="bench"))) as controller,
    ):

        def next_plan(slot: int, *_: object) -> satlock.Plan:
            start = scenario.start + timedelta(seconds=slot * scenario.slot_s)
            status = ask_status(controller, pools=True) if informed else None
            return satlock.plan(three_days, start=start, controller=status, solver="highs")

        every = round(hours * 3600 / scenario.slot_s)
        flight = fly(
            GroundNetwork(ground.truth(sky, 0), None, onboard=False),
            [controller.wiring()],
            (),
            0,
            lambda mission: sound_controller(mission, None),
            Replanning(range(0, ground.mission.slots, every), next_plan),
        )
    bound_bits = ground.hindsight(sky, Accounts.empty(ground.mission)).bound_bits
    return 100 * sum(flight.closing.demands.values()) / bound_bits


@contextlib.contextmanager
def nothing_forward() -> Iterator[None]:
    """Stop pairings being brought forward. No worker is started, since it would still do so."""
    with (
        mock.patch.object(Orders, "bring_forward", lambda *_: []),
        mock.patch("satlock.flights.parallel._WORTH_SPREADING_S", np.inf),
    ):
        yield


def replaced(targets: Targets) -> None:
    """a clear Micius week, on three-day plans that are replaced before they end"""
    week = satlock.load_scenario("micius")
    for hours in (3, 12):
        targets.at_least(f"every {hours} hours", replaced_week(week, hours), 80)
        with nothing_forward():
            print(f"  with nothing brought forward {replaced_week(week, hours):.1f}")
    targets.at_least("without --from", replaced_week(week, 12, informed=False), 80)
    targets.at_least("under max-min", replaced_week(with_objective(week, "max-min"), 12), 80)


def rolling(targets: Targets) -> None:
    """global over 10 skies, on plans of a day and on plans to the window's end"""
    for objective in ("total", "max-min"):
        whole = with_objective(satlock.load_scenario("global"), objective)
        daily = whole.changed(plan_span_s=86_400)
        for name, scenario, rule in (
            ("plans to the window's end", whole, contextlib.nullcontext()),
            ("plans of a day", daily, contextlib.nullcontext()),
            ("plans of a day, with nothing brought forward", daily, nothing_forward()),
        ):
            print(f"  {name}")
            with rule:
                evaluated(scenario, ["coordinated"], seeds=10, solver="highs")


def sparse_oneweb(targets: Targets) -> None:
    """global for a day on OneWeb's orbits, over 20 skies, never re-planned"""
    if data := reference_data():
        scenario = on_oneweb(satlock.load_scenario("global"), data)
        effort: dict[str, Any] = {"gap": 0.01, "time_limit_s": 60, "replan_s": 0}
        result, shares = evaluated(scenario, RIVALS, seeds=20, **effort)
        targets.at_least("coordinated", shares["coordinated"], 80)
        ablations(scenario, result, **effort)


def real_skies(targets: Targets) -> None:
    """five cities under their recorded cloud: 20 windows over 2024, of 3 days and of 14"""
    if not (data := reference_data()):
        return
    starts = [datetime(2024, 1, 2, tzinfo=UTC) + timedelta(18 * window) for window in range(20)]
    windows = (3, 3), (14, 12)  # days, and hours between plans
    for (days, hours), objective in itertools.product(windows, ("total", "max-min")):
        scenario = with_objective(five_cities(data), objective).changed(
            duration_s=days * 86_400, replan_s=hours * 3600
        )
        results = [
            satlock.evaluate(
                scenario.changed(start=start), RIVALS, seeds=1, weather="recorded", solver="highs"
            )
            for start in starts
        ]
        bounds = np.concatenate([result.bound.objective for result in results])
        print(
            f"  {days} days, {objective}: the bound is {bounds.mean() / 1e6:.3f} Mbit, "
            f"and 0 in {(bounds < 1).sum()} windows"
        )
        for policy in RIVALS:
            values = np.concatenate([result.policies[policy].objective for result in results])
            share, error = share_of(values, bounds)
            print(f"    {policy} {share:.1f} ± {error:.1f}", flush=True)


def fairness(targets: Targets) -> None:
    """paper-high over 300 skies, under each objective"""
    means = []
    for objective in ("total", "max-min"):
        scenario = with_objective(satlock.load_scenario("paper-high"), objective)
        result = satlock.evaluate(scenario, ["coordinated"], seeds=300, solver="highs")
        reachable = np.unique(result.mission.options.target)
        means.append(result.policies["coordinated"].demand_bits.mean(axis=0)[reachable] / 1e6)
        worst = result.mission.demand_names[reachable[means[-1].argmin()]]
        print(
            f"  {objective}: {means[-1].sum():.1f} Mbit in all; "
            f"the worst, {worst}, gets {means[-1].min():.3f}"
        )
    targets.at_least("times the worst demand's mean", means[1].min() / means[0].min(), 1)


def micius(targets: Targets) -> None:
    """skies in which Micius delivers key between China and Austria"""
    runs = [satlock.run("micius", seed=seed).summary() for seed in range(10)]
    linked = [
        any(row["delivered_bits"] for row in run["demands"] if "Graz" in row["name"])
        for run in runs
    ]
    targets.at_least("of 10 through the daemon", sum(linked), 6)


if __name__ == "__main__":
    Targets().run(
        paper,
        network,
        stored,
        replaced,
        rolling,
        sparse_oneweb,
        real_skies,
        fairness,
        micius,
        seasons.seasons,
        *contacts_shares.PARTS,
        *radio.PARTS,
        *onboard.PARTS,
        *spooled.PARTS,
        *supply.PARTS,
    )
