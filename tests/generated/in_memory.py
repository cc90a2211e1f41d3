"""`satlock.run` without its processes, which take longer to start than a small mission to fly."""

import tempfile
from pathlib import Path
from typing import Any

import satlock
from satlock.api.evaluate import models_for
from satlock.flights.controllers import fleet_settings, in_memory
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.spools import add_spools, through_spool
from satlock.flights.trial import FaultSource, trial_of
from satlock.results.run import record_of
from satlock_controller.service.settings import Settings
from satlock_core.names import Policy, Weather


def run_in_memory(
    scenario: Path,
    *,
    policy: Policy,
    seed: int,
    weather: Weather,
    faults: FaultSource,
    model: Path | None = None,
    onboard: bool = False,
    spool: bool = False,
    carrier_faults: float = 0.0,
    **planning: Any,
) -> satlock.Run:
    """Return what `satlock.run` would, from the daemon's service flown as a campaign flies it."""
    ground = GroundSegment.of(scenario, **planning)
    trial, plan = trial_of(ground, weather, seed, faults, with_kills=True), ground.first_plan()
    network = models_for([policy], ground.mission, model)[policy]
    with tempfile.TemporaryDirectory(prefix="satlock-") as folder:
        settings = Settings(Path(folder), policy, model, clock="bench")
        fleet, key = fleet_settings(settings, ground.mission, onboard=onboard), None
        if spool:
            fleet, key = add_spools(fleet, Path(folder, "spools"))
        with in_memory(fleet, key and key.parent) as wirings:
            if key:
                each = zip(wirings, fleet, strict=True)
                wirings = [through_spool(*one, key, carrier_faults) for one in each]
            flight = trial.fly_fleet(wirings, plan, network, onboard=onboard)
    return record_of(trial, flight, plan)
