"""Training and the BB84 check. Each needs an extra, which is imported only when it is called."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from satlock.arguments import Progress, check_choice, check_range, needs_extra, silent
from satlock_core.errors import InputError
from satlock_core.names import LearnedPolicy
from satlock_world.scenario import Scenario
from satlock_world.scenario_file import load_scenario


def train(
    policy: LearnedPolicy,
    out: str | Path,
    *,
    scenario: str | Path | Scenario | None = None,
    seed: int = 0,
    episodes: int | None = None,
    progress: Progress = silent,
) -> Path:
    """Train a policy and write it as ONNX, with its manifest beside it.

    `independent` learns one scenario's demands. `coordinated` makes up its own missions.
    """
    check_choice("learned policy", policy, LearnedPolicy)
    check_range("the seed", seed, 0)
    if episodes is not None:
        check_range("the number of episodes", episodes, 1)
    path = Path(out)
    if path.suffix.lower() != ".onnx":
        raise InputError(f"{out}: name the model like model.onnx")
    if (policy == "independent") != (scenario is not None):
        raise InputError(
            "independent needs --scenario; coordinated trains on random ones and takes none"
        )
    with needs_extra("train"):
        from satlock_training import coordinated, independent
        from satlock_training.export import export
    path.parent.mkdir(parents=True, exist_ok=True)
    given = {"seed": seed} | ({"episodes": episodes} if episodes else {})
    report = partial(progress, "Training")
    if scenario is None:
        settings = coordinated.Settings(**given)
        network, curves = coordinated.train(settings, report)
        export(network, path, policy, settings, curves)
    else:
        paper = independent.Settings(**given)
        agents, curves = independent.train(load_scenario(scenario), paper, report)
        export(agents, path, policy, paper, curves, demands=list(curves))
    return path


def bb84(
    *,
    qubits: int = 500,
    trials: int = 5,
    seed: int = 0,
    eavesdrop: bool = False,
    progress: Progress = silent,
) -> list[dict[str, Any]]:
    """Run BB84 circuits on Qiskit Aer at channel errors from 0 to 0.20: one row for each."""
    check_range("the number of qubits", qubits, 10, 10_000_000)
    check_range("the number of trials", trials, 1, 1000)
    check_range("the seed", seed, 0)
    with needs_extra("bb84"):
        from satlock_hil.bb84 import CHANNEL_ERRORS, check_channel
    rows = []
    for done, channel_error in enumerate(CHANNEL_ERRORS, 1):
        rows.append(asdict(check_channel(channel_error, qubits, trials, seed, eavesdrop=eavesdrop)))
        progress("Running circuits", done, len(CHANNEL_ERRORS))
    return rows
