"""Many fault runs in memory."""

import tempfile
from functools import partial
from pathlib import Path

from satlock.api.evaluate import models_for
from satlock.arguments import Progress, check_range, silent
from satlock.flights.controllers import fleet_settings, in_memory
from satlock.flights.ground_segment import GroundSegment, Source
from satlock.flights.parallel import over_seeds
from satlock.flights.trial import trial_of
from satlock_controller.decision.network import Model
from satlock_controller.service.settings import Settings
from satlock_core.names import Policy
from satlock_core.plan.plan import Plan
from satlock_hil.ground_network import require_contacts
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
    work = partial(_faulty_flight, ground, ground.first_plan(), policy, network, onboard)
    flown = range(first_seed, first_seed + seeds)
    return dict(
        zip(flown, over_seeds(work, flown, cluster, partial(progress, "Flying")), strict=True)
    )


def _faulty_flight(
    ground: GroundSegment,
    plan: Plan,
    policy: Policy,
    network: Model | None,
    onboard: bool,
    seed: int,
) -> Verdict:
    trial = trial_of(ground, "markov", seed, "random", with_kills=True)
    with tempfile.TemporaryDirectory(prefix="satlock-") as folder:
        settings = Settings(Path(folder), policy, clock="bench")
        with in_memory(fleet_settings(settings, ground.mission, onboard=onboard)) as wirings:
            return trial.fly_fleet(wirings, plan, network, onboard=onboard).verdict
