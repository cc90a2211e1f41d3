"""Many fault runs in memory."""

import contextlib
import tempfile
from functools import partial
from pathlib import Path

from satlock.api.evaluate import models_for
from satlock.arguments import Progress, check_range, silent
from satlock.flights.controllers import MemoryController
from satlock.flights.ground_segment import GroundSegment, Source
from satlock.flights.onboard import fleet
from satlock.flights.onboard.bench import fly_onboard
from satlock.flights.onboard.network import require_contacts
from satlock.flights.parallel import over_seeds
from satlock.flights.trial import trial_of
from satlock_controller.decision.network import Model
from satlock_controller.service.settings import Settings
from satlock_core.names import Policy
from satlock_core.plan.plan import Plan
from satlock_hil.judge.verdict import Verdict


def campaign(
    scenario: Source,
    *,
    seeds: int = 100,
    first_seed: int = 0,
    policy: Policy = "coordinated",
    onboard: bool = False,
    cluster: str | None = None,
    progress: Progress = silent,
) -> dict[int, Verdict]:
    """Fly the daemon's service in memory under each seed's sky and random faults.

    `run` with the same seed and `faults="random"` repeats any of them with a real process.
    """
    check_range("the number of seeds", seeds, 1, 1_000_000)
    check_range("the first seed", first_seed, 0, 2**48)
    ground = GroundSegment.of(scenario)
    network = models_for([policy], ground.mission, None)[policy]
    if onboard:
        require_contacts(ground.mission)
        work = partial(_faulty_fleet, ground, ground.first_plan(), policy)
    else:
        work = partial(_faulty_flight, ground, ground.first_plan(), policy, network)
    flown = range(first_seed, first_seed + seeds)
    return dict(
        zip(flown, over_seeds(work, flown, cluster, partial(progress, "Flying")), strict=True)
    )


def _faulty_fleet(ground: GroundSegment, plan: Plan, policy: Policy, seed: int) -> Verdict:
    with (
        tempfile.TemporaryDirectory(prefix="satlock-") as folder,
        fleet.in_memory(Settings(Path(folder), policy, clock="bench"), ground.mission) as wirings,
    ):
        trial = trial_of(ground, "markov", seed, "random", with_kills=True)
        return fly_onboard(trial, wirings, plan).verdict


def _faulty_flight(
    ground: GroundSegment, plan: Plan, policy: Policy, network: Model | None, seed: int
) -> Verdict:
    with (
        tempfile.TemporaryDirectory(prefix="satlock-") as folder,
        contextlib.closing(
            MemoryController(Settings(Path(folder), policy, clock="bench"))
        ) as controller,
    ):
        trial = trial_of(ground, "markov", seed, "random", with_kills=True)
        return trial.fly(controller.wiring(), plan, network).verdict
