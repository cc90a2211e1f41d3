"""Comparing policies on the same skies, each against that sky's own bound."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import get_args

import numpy as np

from satlock.api.arguments import Progress, check_choice, check_range, silent
from satlock.ground_segment import GroundSegment, Source
from satlock.harness.onboard.network import require_contacts
from satlock.harness.onboard.simulation import simulate_onboard
from satlock.harness.parallel import over_seeds
from satlock.harness.simulation import simulate
from satlock.results.evaluation import Evaluation, Results
from satlock_controller.decision.model_files import choose_model, load_model
from satlock_controller.decision.network import Model
from satlock_core.arrays import Ints
from satlock_core.errors import InputError
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.names import Policy, Solver, Weather
from satlock_core.plan.plan import Plan
from satlock_core.solving.effort import Effort


def evaluate(
    scenario: Source,
    policies: Sequence[Policy] = (),
    *,
    seeds: int = 30,
    first_seed: int = 0,
    weather: Weather = "markov",
    model: str | Path | None = None,
    replan_s: float | None = None,
    solver: Solver = Effort.solver,
    time_limit_s: float = Effort.time_limit_s,
    gap: float | None = None,
    onboard: bool = False,
    cluster: str | None = None,
    progress: Progress = silent,
) -> Evaluation:
    """Fly policies over the skies of successive seeds; by default, every policy that applies.

    Under recorded weather, seed n is the record n days after the scenario's start. With `onboard`,
    each satellite decides by itself.
    """
    check_choice("weather", weather, Weather)
    check_range("the number of seeds", seeds, 1, 1_000_000)
    check_range("the first seed", first_seed, 0, 2**48)
    ground = GroundSegment.of(
        scenario, solver=solver, time_limit_s=time_limit_s, gap=gap, replan_s=replan_s
    )
    if onboard:
        require_contacts(ground.mission)
    models = models_for(policies, ground.mission, model)
    skies = range(first_seed, first_seed + seeds)
    if weather == "recorded":  # a record that is too short should fail now, not at the end
        for seed in skies:
            ground.climate.sky(weather, ground.outlook, seed, day=seed)
    work = partial(_one_sky, ground, ground.first_plan(progress=progress), models, weather, onboard)
    table = np.array(over_seeds(work, skies, cluster, partial(progress, "Flying skies")))
    bound, *results = (
        Results(rows[:, 0], rows[:, 1], rows[:, 2:]) for rows in table.swapaxes(0, 1)
    )
    related = ground.climate.related_days() if weather == "recorded" else 0.0
    by_policy: dict[str, Results] = dict(zip(models, results, strict=True))
    return Evaluation(ground.mission, weather, skies, bound, by_policy, related)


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
    ground: GroundSegment,
    plan: Plan,
    models: dict[Policy, Model | None],
    weather: Weather,
    onboard: bool,
    seed: int,
) -> list[list[float]]:
    """The bound's row, then each policy's: bits, objective, and bits by demand."""
    day = seed if weather == "recorded" else 0
    if day and ground.climate.has_forecast:
        ground = replace(ground, outlook=ground.climate.outlook(day))
        plan = ground.first_plan()
    sky = ground.climate.sky(weather, ground.outlook, seed, day)
    truth = ground.truth(sky, seed)

    def replan(slot: int, accounts: Accounts, pointing: Ints) -> Plan | None:
        return (
            ground.replan(slot, accounts, pointing, sky[slot - 1])
            if ground.replans_at(slot)
            else None
        )

    best = ground.hindsight(sky, plan.opening, seed)
    rows = [[best.bound_bits, best.objective_bound, *best.demand_bits]]
    fly = simulate_onboard if onboard else simulate
    for policy, model in models.items():
        scored = truth.score(*fly(plan, truth, policy, model, replan, ground.replan_slots))
        rows.append([scored.total_bits, scored.objective, *scored.accounts.delivered])
    return rows
