"""The daemon as 64-bit ARM under qemu must choose as it does here. Its speed is not judged."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from common import Targets
from satlock.flights.child_process import COMMAND
from satlock.flights.controller_process import ControllerProcess
from satlock.flights.controllers import connected
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.trial import Trial
from satlock_controller.service.settings import Settings
from satlock_core.plan.plan import Plan

ROOT = Path(__file__).resolve().parents[1]
SYSTEM, SITE = ROOT / "build/arm/system", ROOT / "build/arm/site"
PACKAGES = "--requirement", str(ROOT / "controller/deploy/requirements.txt")
# ONNX Runtime crashes on import unless the emulated system describes an ARM processor.
CPU = """processor\t: {}
Features\t: fp asimd evtstrm crc32 cpuid
CPU implementer\t: 0x41
CPU architecture: 8
CPU variant\t: 0x0
CPU part\t: 0xd08
CPU revision\t: 3

"""


def arm_command() -> list[str]:
    """Unpack an arm64 Debian and the controller's wheels under build/arm, once."""
    if not all(map(shutil.which, ("mmdebstrap", "qemu-aarch64-static"))):
        sys.exit("install the Debian packages mmdebstrap and qemu-user-static first")
    if not (SYSTEM / "proc/cpuinfo").exists():
        shutil.rmtree(SYSTEM.parent, ignore_errors=True)
        SYSTEM.parent.mkdir(parents=True)
        include = "--include=base-files,python3.11,libstdc++6,libgomp1,zlib1g"
        subprocess.run(
            [
                "mmdebstrap",
                "--quiet",
                "--arch=arm64",
                "--variant=extract",
                include,
                "bookworm",
                SYSTEM,
            ],
            check=True,
        )
        pip = [
            sys.executable,
            "-m",
            "pip",
            "install",
            "--quiet",
            "--target",
            str(SITE),
            "--python-version=3.11",
            "--only-binary=:all:",
        ]
        platforms = "--platform=manylinux_2_28_aarch64", "--platform=manylinux2014_aarch64"
        subprocess.run([*pip, *platforms, *PACKAGES], check=True)
        (SYSTEM / "proc").mkdir(exist_ok=True)
        (SYSTEM / "proc/cpuinfo").write_text("".join(map(CPU.format, range(os.cpu_count() or 1))))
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
    return ["env", *settings, *qemu, str(SYSTEM / "usr/bin/python3.11"), "-m", "satlock"]


def choices(command: list[str], ground: GroundSegment, plan: Plan, seeds: int) -> list[list[Any]]:
    mission, flights = ground.mission, []
    with (
        tempfile.TemporaryDirectory() as folder,
        ControllerProcess(Settings(Path(folder), clock="bench"), command) as daemon,
        connected(daemon.address) as wiring,
    ):
        for seed in range(seeds):
            when = (
                mission.start_ms + seed * (mission.end_ms - mission.start_ms + 86_400_000),
                mission.slot_ms,
            )
            flight = (
                Trial.of(ground, "markov", seed, [])
                .moved(*when)
                .fly(wiring, plan.moved(*when), None)
            )
            if not flight.verdict.passed:
                sys.exit(f"seed {seed} failed: {flight.verdict.failures}")
            flights.append(flight.chosen.tolist())
    return flights


def slots(targets: Targets) -> None:
    """paper-high under ten skies; the first time, compiling under emulation takes minutes"""
    _compare(targets, GroundSegment.of("paper-high"), 10)


def contacts(targets: Targets) -> None:
    """the evening case under three skies"""
    _compare(targets, GroundSegment.of(ROOT / "tests/cases/evening.toml"), 3)


def _compare(targets: Targets, ground: GroundSegment, seeds: int) -> None:
    plan = ground.first_plan()
    here, there = (choices(one, ground, plan, seeds) for one in (list(COMMAND), arm_command()))
    targets.at_least("choices made on ARM", sum(map(len, there)), 1)
    targets.at_most(
        "skies with a different choice", sum(a != b for a, b in zip(here, there, strict=True)), 0
    )


if __name__ == "__main__":
    Targets().run(slots, contacts)
