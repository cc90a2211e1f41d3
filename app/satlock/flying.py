"""Flying the daemon against the harness: once, against a daemon anywhere, or over many seeds."""

import contextlib
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from satlock.arguments import Progress, check_choice, check_range, silent
from satlock.evaluation import models_for
from satlock.ground import Ground, Source, accounts_of
from satlock.parallel import over_seeds
from satlock.record import Run, record_of
from satlock.remote import REPLAY_FOLDER
from satlock.rigs import ControllerProcess, MemoryController, connected, over_serial
from satlock.sortie import FaultSource, Sortie, choose_faults
from satlock_controller.model import Model, choose_model
from satlock_controller.service import Settings
from satlock_controller.warm_up import warm_up
from satlock_core import limits
from satlock_core.client import ask_status
from satlock_core.errors import InputError
from satlock_core.messages import Status
from satlock_core.names import Policy, Solver, Weather
from satlock_core.plan import Plan
from satlock_core.times import iso, now_ms
from satlock_hil.verdict import Verdict

_LEAD_MS = 2000  # between an upload and the slot before its first, in real time


def run(
    scenario: Source = "paper-high",
    *,
    policy: Policy = "coordinated",
    seed: int = 0,
    weather: Weather = "markov",
    faults: FaultSource = None,
    model: str | Path | None = None,
    replan_s: float | None = None,
    solver: Solver = "cbc",
    time_limit_s: float = 60.0,
    gap: float = 1e-3,
    ptys: bool = False,
    out: str | Path | None = None,
    progress: Progress = silent,
) -> Run:
    """Plan, start a controller process, upload, and fly it against the harness.

    `out` gets the run's record, its report, and the controller's ledger for `replay`.
    """
    ground = Ground.of(
        scenario, solver=solver, time_limit_s=time_limit_s, gap=gap, replan_s=replan_s
    )
    network = models_for([policy], ground.mission, model)[policy]
    sortie = _sortie(ground, weather, seed, faults, with_kills=True)
    if out:
        Path(out).mkdir(parents=True, exist_ok=True)
    plan = ground.first_plan(progress=progress)
    progress("Starting the controller (the first time, it compiles)", 0, 1)
    warm_up(policy)
    with tempfile.TemporaryDirectory(prefix="satlock-") as folder:
        settings = Settings(
            Path(folder), policy, Path(model) if model else None, "bench", keep_slots=limits.SLOTS
        )
        with (
            ControllerProcess(settings) as controller,
            connected(controller.address) as rig,
            over_serial(rig, ground.mission, controller.address, None, {}, ptys=ptys) as rig,
        ):
            flight = sortie.fly(replace(rig, crash=controller.crash), plan, network, progress)
        progress("Proving the bound", 0, 1)
        result = record_of(sortie, flight, plan)
        if out:
            progress("Writing the report", 0, 1)
            result.save(out)
            _keep_state(Path(folder), Path(out, REPLAY_FOLDER))
    return result


def hil(
    scenario: Source,
    to: str,
    *,
    key: str | Path | None = None,
    seed: int = 0,
    weather: Weather = "markov",
    faults: FaultSource = None,
    real_time: bool = False,
    slot_s: float | None = None,
    ptys: bool = False,
    ports: Mapping[str, str] | None = None,
    progress: Progress = silent,
) -> Run:
    """Fly the controller at an address, and judge it.

    If a plan for this scenario is waiting there, that is flown. Otherwise one is made, moved to
    the controller's near future and uploaded. `slot_s` shortens its slots for a real-time test.
    """
    ground = Ground.of(scenario, replan_s=0 if real_time else None)
    sortie, mission = _sortie(ground, weather, seed, faults, with_kills=False), ground.mission
    if slot_s is not None:
        check_range("the slot length", slot_s, 0.01, 3600)
    with connected(to, key, timeout_s=10) as rig:
        status = ask_status(rig.control, pools=True)
        if (status.clock == "utc") != real_time:
            fix = (
                "drop --real-time"
                if real_time
                else "add --real-time, or start it with --clock bench"
            )
            raise InputError(f"the controller at {to} follows the {status.clock} clock; {fix}")
        network = None
        with contextlib.suppress(InputError):
            network = choose_model(status.policy, mission)
        warm_up(status.policy)
        held = next((w for w in status.waiting if w.digest == mission.digest), None)
        plan = None
        if held is None or held.start_ms <= status.time_ms or slot_s is not None:
            opening = accounts_of(status, mission, with_progress=False)
            plan = ground.first_plan(opening=opening, progress=progress)
        with over_serial(rig, mission, to, key, ports or {}, ptys=ptys) as rig:
            rig.devices.exchange([])  # every bridge is up
            if plan:
                slot_ms = round(slot_s * 1000) if slot_s else mission.slot_ms
                plan = plan.moved(_free_start_ms(status, mission.start_ms, slot_ms), slot_ms)
                sortie = sortie.moved(plan.mission.start_ms, slot_ms)
            elif held:
                sortie = sortie.moved(held.start_ms, (held.end_ms - held.start_ms) // mission.slots)
            if real_time:
                progress(f"Waiting for {iso(sortie.truth.mission.start_ms)}", 0, 1)
            flight = sortie.fly(replace(rig, real_time=real_time), plan, network, progress)
    return record_of(sortie, flight, plan)


def campaign(
    scenario: Source,
    *,
    seeds: int = 100,
    first_seed: int = 0,
    policy: Policy = "coordinated",
    cluster: str | None = None,
    progress: Progress = silent,
) -> dict[int, Verdict]:
    """Fly the daemon's service in memory under each seed's sky and random faults.

    `run` with the same seed and `faults="random"` repeats any of them with a real process.
    """
    check_range("the number of seeds", seeds, 1, 1_000_000)
    check_range("the first seed", first_seed, 0, 2**48)
    ground = Ground.of(scenario)
    network = models_for([policy], ground.mission, None)[policy]
    work = partial(_faulty_flight, ground, ground.first_plan(), policy, network)
    flown = range(first_seed, first_seed + seeds)
    return dict(
        zip(flown, over_seeds(work, flown, cluster, partial(progress, "Flying")), strict=True)
    )


def _faulty_flight(
    ground: Ground, plan: Plan, policy: Policy, network: Model | None, seed: int
) -> Verdict:
    with (
        tempfile.TemporaryDirectory(prefix="satlock-") as folder,
        contextlib.closing(
            MemoryController(Settings(Path(folder), policy, clock="bench"))
        ) as controller,
    ):
        sortie = _sortie(ground, "markov", seed, "random", with_kills=True)
        return sortie.fly(controller.rig(), plan, network).verdict


def _sortie(
    ground: Ground, weather: Weather, seed: int, faults: FaultSource, *, with_kills: bool
) -> Sortie:
    check_choice("weather", weather, Weather)
    check_range("the seed", seed, 0)
    return Sortie.of(
        ground, weather, seed, choose_faults(faults, ground.mission, seed, with_kills=with_kills)
    )


def _free_start_ms(status: Status, own_start_ms: int, slot_ms: int) -> int:
    """The scenario's own start if the bench's clock allows it, or else the first free time."""
    if status.clock == "utc":
        return now_ms() + _LEAD_MS + slot_ms
    busy_ms = max(
        status.time_ms, status.plan.end_ms if status.slot is not None and status.plan else 0
    )
    return max(own_start_ms, busy_ms + 2 * slot_ms)


def _keep_state(state: Path, kept: Path) -> None:
    """Replace the state of an earlier run, and nothing else."""
    for old in [*kept.glob("ledger.sqlite*"), *kept.glob("uploads/*")]:
        old.unlink()
    shutil.copytree(state, kept, dirs_exist_ok=True, ignore=shutil.ignore_patterns("lock"))
