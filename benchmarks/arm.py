"""The daemon as 64-bit ARM under qemu must choose as it does here. Its speed is not judged."""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import satlock
from common import Targets
from satlock.flights.child_process import COMMAND
from satlock.flights.controller_process import PATIENCE_S, ControllerProcess
from satlock.flights.controllers import connected
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.spools import add_spools
from satlock.flights.trial import Trial
from satlock_controller.service.settings import Settings
from satlock_core.plan.plan import Plan
from satlock_core.times import DAY_MS
from satlock_core.wire.client import NoAnswer
from satlock_hil.bench import Flight
from satlock_hil.spool.carrier import Carrier

ROOT = Path(__file__).resolve().parents[1]
SYSTEM, SITE = ROOT / "build/arm/system", ROOT / "build/arm/site"
REQUIREMENTS = ROOT / "controller/deploy/requirements.txt"
# ONNX Runtime crashes on import unless the emulated system describes an ARM processor.
CPU = """processor\t: {}
Features\t: fp asimd evtstrm crc32 cpuid
CPU implementer\t: 0x41
CPU architecture: 8
CPU variant\t: 0x0
CPU part\t: 0xd08
CPU revision\t: 3

"""


def _unpack_debian() -> None:
    if (SYSTEM / "proc/cpuinfo").exists():
        return
    shutil.rmtree(SYSTEM, ignore_errors=True)
    SYSTEM.parent.mkdir(parents=True, exist_ok=True)
    include = "--include=base-files,python3.11,libstdc++6,libgomp1,zlib1g"
    options = "--quiet", "--arch=arm64", "--variant=extract", include
    subprocess.run(["mmdebstrap", *options, "bookworm", SYSTEM], check=True)
    (SYSTEM / "proc").mkdir(exist_ok=True)
    (SYSTEM / "proc/cpuinfo").write_text("".join(map(CPU.format, range(os.cpu_count() or 1))))


def _install_wheels() -> None:
    """Install the board's requirements, unless the same list was installed before."""
    installed = SITE / REQUIREMENTS.name
    if installed.exists() and installed.read_bytes() == REQUIREMENTS.read_bytes():
        return
    shutil.rmtree(SITE, ignore_errors=True)
    pip = sys.executable, "-m", "pip", "install", "--quiet", "--target", SITE, "-r", REQUIREMENTS
    wheels = "--python-version=3.11", "--only-binary=:all:"
    platforms = "--platform=manylinux_2_28_aarch64", "--platform=manylinux2014_aarch64"
    subprocess.run([*pip, *wheels, *platforms], check=True)
    shutil.copy(REQUIREMENTS, installed)


def arm_command() -> list[str]:
    """Return the `satlock` command for an arm64 Debian, which is kept under build/arm."""
    if not all(map(shutil.which, ("mmdebstrap", "qemu-aarch64-static"))):
        sys.exit("install the Debian packages mmdebstrap and qemu-user-static first")
    _unpack_debian()
    _install_wheels()
    path = os.pathsep.join(
        map(str, [SITE, *(ROOT / part for part in ("app", "controller", "core", "models"))])
    )
    # The daemon's restart after compiling would leave the emulator, so it is turned off.
    settings = (
        f"PYTHONPATH={path}",
        f"NUMBA_CACHE_DIR={SYSTEM.parent / 'cache'}",
        "SATLOCK_JUST_COMPILED=1",
    )
    qemu = "qemu-aarch64-static", "-cpu", "cortex-a72", "-L", str(SYSTEM)
    # Without -S, qemu would let it import the host's packages as well as the board's.
    return ["env", *settings, *qemu, str(SYSTEM / "usr/bin/python3.11"), "-S", "-m", "satlock"]


def flights(command: list[str], ground: GroundSegment, plan: Plan, skies: int) -> list[Flight]:
    """Fly one daemon through the mission under each sky in turn, a day apart."""
    mission, flown = ground.mission, []
    with (
        tempfile.TemporaryDirectory() as folder,
        ControllerProcess(Settings(Path(folder), clock="bench"), command) as daemon,
        connected(daemon.address) as wiring,
    ):
        for seed in range(skies):
            start_ms = mission.start_ms + seed * (mission.end_ms - mission.start_ms + DAY_MS)
            when = start_ms, mission.slot_ms
            trial = Trial.of(ground, "markov", seed, []).moved(*when)
            flown.append(flight := trial.fly(wiring, plan.moved(*when), None))
            if not flight.verdict.passed:
                sys.exit(f"seed {seed} failed: {flight.verdict.failures}")
    return flown


def slots(targets: Targets) -> None:
    """paper-high under ten skies; the first time, compiling under emulation takes minutes"""
    _compare(targets, GroundSegment.of("paper-high"), 10)


def contacts(targets: Targets) -> None:
    """the evening case under three skies, with deliveries"""
    _compare(targets, GroundSegment.of(ROOT / "tests/cases/evening.toml"), 3)


def week(targets: Targets) -> None:
    """a europe week of contacts, with deliveries"""
    _compare(targets, GroundSegment.of(ROOT / "tests/cases/europe.toml"), 1)


def spool(targets: Targets) -> None:
    """a plan that is sealed here and opened on ARM, and a status the other way"""
    plan, rng = satlock.plan("paper-high"), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        ground = Path(scratch, "ground")
        ground.mkdir()
        [settings], key = add_spools(
            [Settings(Path(scratch, "state"), clock="bench")], Path(scratch)
        )
        up = Carrier(ground / "up", settings.spool / "up")
        down = Carrier(settings.spool / "down", ground / "down")
        satlock.upload(plan, f"spool:{ground}", key=key)
        with ControllerProcess(settings, arm_command(), key=key):
            deadline_s, answers = time.monotonic() + PATIENCE_S, []
            while answers != ["done"] and time.monotonic() < deadline_s:
                up.carry(rng, 0)
                time.sleep(0.5)
                down.carry(rng, 0)
                with contextlib.suppress(NoAnswer):
                    [heard] = satlock.status(f"spool:{ground}", key=key).spools
                    answers = [request.state for request in heard.requests]
    targets.at_least("uploads that the status shows as accepted", answers.count("done"), 1)


def _compare(targets: Targets, ground: GroundSegment, skies: int) -> None:
    plan = ground.first_plan()
    here, there = (flights(one, ground, plan, skies) for one in (list(COMMAND), arm_command()))
    pairs = list(zip(here, there, strict=True))
    ended = sum(one.closing.mode == "ended" and one.verdict.passed for one in there)
    targets.at_least("flights on ARM that reached their end and passed", ended, skies)
    targets.at_least("choices made on ARM", sum(len(one.chosen) for one in there), 1)
    differing = sum(a.chosen.tolist() != b.chosen.tolist() for a, b in pairs)
    targets.at_most("skies with a different choice", differing, 0)
    if ground.mission.unit == "contact":
        closing = there[-1].closing
        targets.at_least(
            "Mbit that arrived at both stations", (closing.arrived_bits or 0) / 1e6, 0.1
        )
        targets.at_most("deliveries left on their way", len(closing.on_their_way), 0)
        differing = sum(a.closing.arrived != b.closing.arrived for a, b in pairs)
        targets.at_most("skies with different key for any demand", differing, 0)


if __name__ == "__main__":
    Targets().run(slots, contacts, week, spool)
