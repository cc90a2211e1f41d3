"""The main job: plan, start a controller, and fly it against the harness."""

from __future__ import annotations

import contextlib
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from satlock.api.ledger import REPLAY_FOLDER
from satlock.arguments import Progress, check_range, silent
from satlock.flights.controller_process import ControllerProcess
from satlock.results.folders import SATELLITE_FOLDERS, run_files
from satlock.results.kept_keys import check_room_for_keys, keep_keys, remove_earlier_keys
from satlock_controller.service.settings import Settings
from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.files.protection import (
    check_outputs,
    require_outside_state,
)
from satlock_core.names import Policy, Solver, Weather
from satlock_core.solving.effort import Effort

if TYPE_CHECKING:
    from satlock.flights.ground_segment import Source
    from satlock.flights.trial import FaultSource
    from satlock.results.run import Run
    from satlock_core.mission.mission import Mission
    from satlock_hil.bench import Flight


def run(
    scenario: Source = "paper-high",
    *,
    policy: Policy = "coordinated",
    seed: int = 0,
    weather: Weather = "markov",
    faults: FaultSource = None,
    model: str | Path | None = None,
    replan_s: float | None = None,
    solver: Solver = Effort.solver,
    time_limit_s: float = Effort.time_limit_s,
    gap: float | None = None,
    ptys: bool = False,
    onboard: bool = False,
    spool: bool = False,
    carrier_faults: float = 0.0,
    console: bool = False,
    speed: float = 120.0,
    out: str | Path | None = None,
    progress: Progress = silent,
) -> Run:
    """Plan, start a controller process, upload, and fly it against the harness.

    `out` gets the run's record, its report, the controller's ledger for `replay`, and the emulated
    key that reached each station. With `onboard`, each satellite has its own process and ledger.
    With `spool` as well, its plans and statuses travel only as files, whose carrier has the chance
    `carrier_faults` of losing each, and as much of repeating, delaying and truncating it.
    With `console`, it flies at `speed` times real time, and `progress` is told the address of a
    live page.
    """
    check_range("the speed", speed, 1)
    check_range("the chance of a carrier's faults", carrier_faults, 0, 1)
    if spool and not onboard:
        raise InputError("the harness carries a spool's files to satellites; add --onboard")
    if carrier_faults and not spool:
        raise InputError("--carrier-faults strikes a spool's files; add --spool")
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="satlock-")))
        state, keys = scratch / "state", scratch / "keys"
        own_model = Path(model) if model else None
        settings = Settings(state, policy, own_model, "bench", keep_slots=limits.WINDOW_SLOTS)
        running = stack.enter_context(contextlib.ExitStack())

        def launch(fleet: list[Settings], key: Path | None = None) -> list[ControllerProcess]:
            processes = (ControllerProcess(one, key=key) for one in fleet)
            return [running.enter_context(one.starting()) for one in processes]

        controllers = launch([] if onboard else [settings])
        # These take as long to load as the controller does, so both load at once.
        from satlock.api.evaluate import models_for
        from satlock.flights.controllers import fleet_settings
        from satlock.flights.ground_segment import GroundSegment
        from satlock.flights.spools import add_spools
        from satlock.flights.trial import trial_of
        from satlock.results.run import record_of
        from satlock_controller.decision.warm_up import warm_up
        from satlock_hil.ground_network import require_contacts

        ground = GroundSegment.of(
            scenario, solver=solver, time_limit_s=time_limit_s, gap=gap, replan_s=replan_s
        )
        if onboard:
            require_contacts(ground.mission)
            if ptys:
                raise InputError("--onboard has no serial devices; drop --ptys")
        network = models_for([policy], ground.mission, model)[policy]
        trial = trial_of(ground, weather, seed, faults, with_kills=True)
        if out:
            check_outputs(run_files(out))
            _earlier_state(Path(out, REPLAY_FOLDER))
            if ground.mission.unit == "contact":
                check_room_for_keys(Path(out))
            Path(out).mkdir(parents=True, exist_ok=True)
        plan = ground.first_plan(progress=progress)
        progress("Starting the controller (the first time, it compiles)", 0, 1)
        if onboard:
            warm_up(policy)  # once, and not in every process at the same time
            fleet = fleet_settings(settings, ground.mission, onboard=True)
            controllers = launch(*add_spools(fleet, scratch / "spools")) if spool else launch(fleet)
        fly = partial(
            trial.fly_fleet,
            plan=plan,
            model=network,
            onboard=onboard,
            kept_keys=keys if out else None,
        )
        watched_at = speed if console else None
        flight = _fly(
            fly, ground.mission, controllers, progress, watched_at, carrier_faults, ptys=ptys
        )
        progress("Proving the bound", 0, 1)
        result = record_of(trial, flight, plan)
        if out:
            progress("Writing the report", 0, 1)
            _remove_earlier_state(Path(out, REPLAY_FOLDER))
            remove_earlier_keys(Path(out))
            result.save(out)
            keep_keys(keys, Path(out))
            running.close()  # so that its ledger is whole
            ignored = shutil.ignore_patterns("lock")
            shutil.copytree(state, Path(out, REPLAY_FOLDER), dirs_exist_ok=True, ignore=ignored)
    return result


def _fly(
    fly: Callable[..., Flight],
    mission: Mission,
    controllers: list[ControllerProcess],
    progress: Progress,
    console_speed: float | None,
    carrier_faults: float,
    *,
    ptys: bool,
) -> Flight:
    """Fly the controllers, and then tell them to stop. They wind down while the caller goes on."""
    from satlock.flights.controllers import wired_to
    from satlock.flights.serial_devices import over_serial
    from satlock.flights.spools import through_spool

    with contextlib.ExitStack() as stack:
        wirings = []
        for controller in controllers:
            controller.wait_until_listening()
            wiring = stack.enter_context(wired_to(controller))
            if controller.key:
                wiring = through_spool(wiring, controller.settings, controller.key, carrier_faults)
            serial = over_serial(wiring, mission, controller.address, None, {}, ptys=ptys)
            wirings.append(stack.enter_context(serial))
        if console_speed:
            slot_s = mission.slot_ms / 1000 / console_speed
            progress = stack.enter_context(_watched(controllers, slot_s, progress))
        flight = fly(wirings, progress=progress)
    for controller in controllers:
        controller.process.terminate()
    return flight


@contextlib.contextmanager
def _watched(
    controllers: list[ControllerProcess], slot_s: float, progress: Progress
) -> Iterator[Progress]:
    """Serve a console, and give each slot that is flown `slot_s`. Idle time is passed over."""
    from satlock.console.server import serving

    addresses = [controller.address for controller in controllers]
    with serving(addresses, "127.0.0.1:0", controllers[0].key) as url:
        due_s = time.monotonic()

        def paced(task: str, done: int, total: int) -> None:
            nonlocal due_s
            progress(f"{task}; watch at {url}", done, total)
            time.sleep(max(0, due_s - time.monotonic()))
            due_s = time.monotonic() + slot_s

        yield paced


def _earlier_state(kept: Path) -> list[Path]:
    """Return the files of an earlier run's controller. Raise if one is an input or is in use."""
    states = kept, *kept.glob(SATELLITE_FOLDERS)
    files = [
        f for one in states for f in (*one.glob("ledger.sqlite*"), *one.glob("controller.log"))
    ]
    check_outputs(files)
    # Uploads are named by their checksums. That `replay` has read them makes them no inputs here.
    uploads = [upload for one in states for upload in one.glob("uploads/" + "[0-9a-f]" * 64)]
    for upload in uploads:
        require_outside_state(upload)
    return files + uploads


def _remove_earlier_state(kept: Path) -> None:
    """Remove the state of an earlier run, and the folders that this empties, and nothing else."""
    for old in _earlier_state(kept):
        old.unlink()
    for folder in (*kept.glob(f"{SATELLITE_FOLDERS}/uploads"), *kept.glob(SATELLITE_FOLDERS)):
        with contextlib.suppress(OSError):  # it holds a file of the user's
            folder.rmdir()
