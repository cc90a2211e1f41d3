"""Comparing policies on the same skies, each against that sky's own bound."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, get_args

import numpy as np

from satlock.arguments import Progress, check_choice, check_range, silent
from satlock.flights.ground_segment import GroundSegment, Source
from satlock.flights.parallel import over_seeds
from satlock.flights.sky_flights import SkyFlights
from satlock.flights.sustainable_use import (
    Limit,
    OverSkies,
    largest_factor,
    limit_of,
    shares_by_seed,
    supplied_shares,
    with_use,
)
from satlock.results.evaluation import Evaluation, Results
from satlock.results.evaluation_text import sizing_note
from satlock_controller.decision.model_files import choose_model, load_model
from satlock_controller.decision.network import Model
from satlock_core.errors import InputError, warn
from satlock_core.mission.mission import Mission
from satlock_core.names import Policy, Solver, Weather
from satlock_core.solving.effort import Effort
from satlock_hil.ground_network import require_contacts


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
    availability: float | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
) -> Evaluation:
    """Fly policies over the skies of successive seeds; by default, every policy that applies.

    Under recorded weather, seed n is the record n days after the scenario's start. With `onboard`,
    each satellite decides by itself. An `availability`, like 0.99, also finds the use that each
    policy can supply for that share of the time, and warns if an opening stock decides it.
    """
    check_choice("weather", weather, Weather)
    check_range("the number of seeds", seeds, 1, 1_000_000)
    check_range("the first seed", first_seed, 0, 2**48)
    ground = GroundSegment.of(
        scenario, solver=solver, time_limit_s=time_limit_s, gap=gap, replan_s=replan_s
    )
    if onboard:
        require_contacts(ground.mission)
    if availability is not None:
        check_range("the availability", availability, 0.01, 1)
        if not ground.mission.has_use:
            raise InputError(
                f"{ground.mission.name}: --availability needs a demand with use_bits_per_day"
            )
        policies = policies or ["coordinated"]
    models = models_for(policies, ground.mission, model)
    skies = range(first_seed, first_seed + seeds)
    if weather == "recorded":  # a record that is too short should fail now, not at the end
        for seed in skies:
            ground.climate.sky(weather, ground.outlook, seed, day=seed)
    ground = replace(ground, solves=_needs_schedule(ground.mission, models, onboard=onboard))
    flights = SkyFlights(ground, ground.first_plan(progress=progress), models, weather, onboard)

    def over_skies(task: str, work: Callable[[int], Any]) -> list[Any]:
        return over_seeds(work, skies, cluster, partial(progress, task))

    table = np.array(over_skies("Flying skies", partial(_one_sky, flights)))
    end = 3 + len(ground.mission.demands)
    bound, *results = (
        Results(rows[:, 0], rows[:, 1], rows[:, 3:end], rows[:, end:])
        for rows in table.swapaxes(0, 1)
    )
    by_policy: dict[str, Results] = dict(zip(models, results, strict=True))
    sustainable: dict[str, float] = {}
    limits: dict[str, Limit] = {}
    if availability is not None:
        for policy, network in models.items():
            own = replace(ground, solves=_needs_schedule(ground.mission, [policy], onboard=onboard))
            sustainable[policy], limits[policy] = _sustainable(
                replace(flights, ground=own, models={policy: network}),
                by_policy[policy],
                availability,
                partial(over_skies, f"Sizing the use for {policy}"),
            )
    related = ground.climate.related_days() if weather == "recorded" else 0.0
    found = ground.mission, weather, skies, bound, by_policy, float(table[:, 0, 2].mean())
    evaluation = Evaluation(*found, related, availability, sustainable, limits)
    for name, limit in limits.items():
        if limit.opening_stock:
            warn(f"{ground.mission.name}: {sizing_note(evaluation.summary(), name)}")
    return evaluation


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


def _one_sky(flights: SkyFlights, seed: int) -> list[list[float]]:
    """Return a row for the bound and each policy: its bits and objective, and then its schedule's
    objective, each demand's bits, and each share of the time supplied.
    """
    best = flights.bound(seed)
    scores = best.score, *flights.scores(seed)
    heads = [(best.bound_bits, best.objective_bound)]
    heads += [(score.total_bits, score.objective) for score in scores[1:]]
    return [
        [*head, score.objective, *score.accounts.delivered, *supplied_shares(score)]
        for head, score in zip(heads, scores, strict=True)
    ]


def _sustainable(
    flights: SkyFlights,
    results: Results,
    availability: float,
    over_skies: OverSkies,
) -> tuple[float, Limit]:
    """Return the factor on all use that the one policy of `flights` can supply, and its limit."""

    def holds(factor: float) -> bool:
        shares = over_skies(partial(shares_by_seed, with_use(flights, factor)))
        return bool(np.mean(shares, axis=0).min() >= availability)

    factor = largest_factor(holds, bool(results.supplied.mean(axis=0).min() >= availability))
    return factor, limit_of(flights, factor, availability, over_skies)


def _needs_schedule(mission: Mission, policies: Iterable[Policy], *, onboard: bool) -> bool:
    """Return whether a flight would go any differently from a plan that was never solved.

    Under supply, neither prices nor pairings come from the plan. But the `plan` policy follows its
    schedule, and on board the schedule reserves each satellite's station time.
    """
    reserves = onboard and len(mission.satellites) > 1
    return not mission.objective.prices_by_stock or "plan" in policies or reserves
