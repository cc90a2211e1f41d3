"""Training. It needs an extra, which is imported only when it is called."""

from functools import partial
from pathlib import Path

from satlock.arguments import Progress, check_choice, check_range, needs_extra, silent
from satlock_controller.decision.model_files import MANIFEST_FILE, MODEL_FILE, check_unit
from satlock_core.errors import InputError
from satlock_core.files.protection import check_replaceable
from satlock_core.names import LearnedPolicy, Unit
from satlock_world.scenario.scenario import Scenario
from satlock_world.scenario.scenario_file import load_scenario


def train(
    policy: LearnedPolicy,
    out: str | Path,
    *,
    scenario: str | Path | Scenario | None = None,
    unit: Unit = "slot",
    seed: int = 0,
    episodes: int | None = None,
    progress: Progress = silent,
) -> Path:
    """Train a policy, write it to `out` as ONNX with its manifest beside it, and return that path.

    `independent` learns one scenario's demands. `coordinated` makes up its own missions, and for
    the `unit` of contacts learns the pools' prices. This needs the `train` extra.
    """
    check_choice("learned policy", policy, LearnedPolicy)
    check_unit(policy, unit)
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
        from satlock_training import contact_prices, coordinated, independent
        from satlock_training.export import export
    check_replaceable(path, MODEL_FILE)
    check_replaceable(path.with_suffix(".json"), MANIFEST_FILE)
    path.parent.mkdir(parents=True, exist_ok=True)
    given = {"seed": seed} | ({"episodes": episodes} if episodes else {})
    report = partial(progress, "Training")
    if unit == "contact":
        pricing = contact_prices.Settings(**given)
        prices, curves = contact_prices.train(pricing, report)
        export(prices, path, policy, pricing, curves, unit=unit)
    elif scenario is None:
        settings = coordinated.Settings(**given)
        network, curves = coordinated.train(settings, report)
        export(network, path, policy, settings, curves)
    else:
        paper = independent.Settings(**given)
        agents, curves = independent.train(load_scenario(scenario), paper, report)
        export(agents, path, policy, paper, curves, demands=list(curves))
    return path
