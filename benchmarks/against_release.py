"""Running an earlier release from the repository's history, and timing against the first."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from common import Targets

RELEASE = "842432d"
ROOT = Path(__file__).resolve().parents[1]
_ROUNDS = 3  # the two take turns, and the median counts
_PACKAGES = "app", "controller", "core", "hil", "models", "planner", "training", "world"


def unpack(commit: str, folder: Path) -> None:
    """Write a commit's files into a folder."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)


def environment_of(tree: Path) -> dict[str, str]:
    """Return the environment in which Python imports SATLOCK from that tree."""
    return os.environ | {"PYTHONPATH": os.pathsep.join(str(tree / name) for name in _PACKAGES)}


def _seconds(tree: Path, folder: str, *arguments: str) -> tuple[float, float]:
    """Return the seconds that a command takes on the clock, and on the processors in all."""
    began, spent_s = time.perf_counter(), sum(os.times()[2:4])
    command = [sys.executable, "-m", "satlock", *arguments]
    subprocess.run(command, cwd=folder, env=environment_of(tree), check=True, capture_output=True)
    return time.perf_counter() - began, sum(os.times()[2:4]) - spent_s


def micius(targets: Targets) -> None:
    """whole commands on the Micius week, with their kernels already compiled"""
    with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as folder:
        unpack(RELEASE, Path(old))
        trees = Path(old), ROOT
        for tree in trees:
            _seconds(tree, folder, "evaluate", "micius", "--seeds", "1")
            _seconds(tree, folder, "run", "paper-high")
        for command, target in ("run micius", 3), ("evaluate micius --seeds 50", 6):
            rounds = [
                [_seconds(tree, folder, *command.split()) for tree in trees] for _ in range(_ROUNDS)
            ]
            (then_s, then_cpu_s), (now_s, now_cpu_s) = np.median(rounds, axis=0)
            print(f"  {command}: {then_s:.1f} s in {RELEASE}, and {now_s:.1f} s now")
            print(f"  processor time: {then_cpu_s:.1f} s, and {now_cpu_s:.1f} s now")
            targets.at_least("times quicker", then_s / now_s, target)
