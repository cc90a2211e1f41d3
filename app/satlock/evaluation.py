"""Comparing policies on the same skies, each against that sky's own bound."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, get_args

import numpy as np
from scipy.special import stdtrit

from satlock.arguments import Progress, check_choice, check_range, silent
from satlock.ground import Ground, Source
from satlock.parallel import over_seeds
from satlock.simulation import simulate
from satlock_controller.model import Model, choose_model, load_model
from satlock_core.accounts import Accounts
from satlock_core.arrays import Floats, Ints
from satlock_core.errors import InputError
from satlock_core.mission import Mission
from satlock_core.names import Policy, Solver, Weather
from satlock_core.plan import Plan
from satlock_core.scoring import payoffs, score


@dataclass(frozen=True, eq=False)
class Results:
    """One policy's scored key, or the bound, for each sky."""

    bits: Floats
    objective: Floats
    demand_bits: Floats
    """[skies, demands]"""


@dataclass(frozen=True, eq=False)
class Evaluation:
    mission: Mission
    weather: Weather
    seeds: range
    bound: Results
    policies: dict[str, Results]

    def share(self, policy: str) -> tuple[float | None, float | None]:
        """The mean objective over the mean bound, and half of its 95% confidence interval."""
        value, bound = self.policies[policy].objective, self.bound.objective
        if bound.mean() < 1:
            return None, None
        share = float(value.mean() / bound.mean())
        return share, margin((value - share * bound) / bound.mean())

    def summary(self) -> dict[str, Any]:
        """What `evaluate --json` prints. Each `ci95` is half the interval's width."""
        policies = {}
        for name, results in self.policies.items():
            share, share_margin = self.share(name)
            policies[name] = {
                "mean_bits": float(results.bits.mean()),
                "mean_bits_ci95": margin(results.bits),
                "mean_objective": float(results.objective.mean()),
                "share_of_bound": share,
                "share_of_bound_ci95": share_margin,
                "demands": self._by_demand(results),
            }
        return {
            "format": 1,
            "scenario": self.mission.name,
            "weather": self.weather,
            "objective": self.mission.rules.objective,
            "seeds": len(self.seeds),
            "first_seed": self.seeds.start,
            "bound_bits": float(self.bound.bits.mean()),
            "bound_bits_ci95": margin(self.bound.bits),
            "objective_bound": float(self.bound.objective.mean()),
            "demands": self._by_demand(self.bound),
            "policies": policies,
        }

    def save(self, folder: str | Path) -> None:
        """Write evaluation.json, report.html and the report's tables as CSV."""
        from satlock.reports.evaluation_report import write_evaluation

        write_evaluation(self, Path(folder))

    def _by_demand(self, results: Results) -> list[dict[str, Any]]:
        return [
            {"name": name, "mean_bits": float(bits.mean()), "mean_bits_ci95": margin(bits)}
            for name, bits in zip(self.mission.demand_names, results.demand_bits.T, strict=True)
        ]


def margin(samples: Floats) -> float | None:
    """Half of the 95% Student interval for the mean. One sample gives none."""
    count = len(samples)
    if count < 2:
        return None
    return float(stdtrit(count - 1, 0.975) * samples.std(ddof=1) / math.sqrt(count))


def evaluate(
    scenario: Source,
    policies: Sequence[Policy] = (),
    *,
    seeds: int = 30,
    first_seed: int = 0,
    weather: Weather = "markov",
    model: str | Path | None = None,
    replan_s: float | None = None,
    solver: Solver = "cbc",
    time_limit_s: float = 60.0,
    gap: float = 1e-3,
    cluster: str | None = None,
    progress: Progress = silent,
) -> Evaluation:
    """Fly policies over the skies of successive seeds; by default, every policy that applies.

    Under recorded weather, seed n is the record n days after the scenario's start.
    """
    check_choice("weather", weather, Weather)
    check_range("the number of seeds", seeds, 1, 1_000_000)
    check_range("the first seed", first_seed, 0, 2**48)
    ground = Ground.of(
        scenario, solver=solver, time_limit_s=time_limit_s, gap=gap, replan_s=replan_s
    )
    models = models_for(policies, ground.mission, model)
    skies = range(first_seed, first_seed + seeds)
    if weather == "recorded":  # a record that is too short should fail now, not at the end
        for seed in skies:
            ground.climate.sky(weather, ground.outlook, seed, day=seed)
    work = partial(_one_sky, ground, ground.first_plan(progress=progress), models, weather)
    table = np.array(over_seeds(work, skies, cluster, partial(progress, "Flying skies")))
    bound, *results = (
        Results(rows[:, 0], rows[:, 1], rows[:, 2:]) for rows in table.swapaxes(0, 1)
    )
    return Evaluation(
        ground.mission, weather, skies, bound, dict(zip(models, results, strict=True))
    )


def models_for(
    policies: Sequence[Policy], mission: Mission, own_path: str | Path | None
) -> dict[Policy, Model | None]:
    own = load_model(own_path) if own_path else None
    models: dict[Policy, Model | None] = {}
    for policy in policies or get_args(Policy):
        check_choice("policy", policy, Policy)
        try:
            models[policy] = choose_model(policy, mission, own)
        except InputError:
            if policies or (own and own.manifest.policy == policy):
                raise
    if own and own.manifest.policy not in models:
        raise InputError(f"{own_path}: the model is for --policy {own.manifest.policy}")
    return models


def _one_sky(
    ground: Ground, plan: Plan, models: dict[Policy, Model | None], weather: Weather, seed: int
) -> list[list[float]]:
    """The bound's row, then each policy's: bits, objective, and bits by demand."""
    day = seed if weather == "recorded" else 0
    if day and ground.climate.has_forecast:
        ground = replace(ground, outlook=ground.climate.outlook(day))
        plan = ground.first_plan()
    sky = ground.climate.sky(weather, ground.outlook, seed, day)
    truth, worth = ground.truth(sky, seed), payoffs(ground.mission, sky)

    def replan(slot: int, accounts: Accounts, pointing: Ints) -> Plan | None:
        return (
            ground.replan(slot, accounts, pointing, sky[slot - 1])
            if ground.replans_at(slot)
            else None
        )

    best = ground.hindsight(sky, plan.opening)
    rows = [[best.bound_bits, best.objective_bound, *best.demand_bits]]
    for policy, model in models.items():
        scored = score(ground.mission, worth, *simulate(plan, truth, policy, model, replan))
        rows.append([scored.total_bits, scored.objective, *scored.accounts.delivered])
    return rows
