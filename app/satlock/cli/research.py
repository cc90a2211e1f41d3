"""The researcher's commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

from typer import Option

import satlock
from satlock.cli import options
from satlock.cli.output import print_json, print_table, print_text, progress
from satlock.cli.scenario_argument import scenario_of
from satlock.results.folders import evaluation_files
from satlock.results.formatting import percent
from satlock_core.errors import InputError
from satlock_core.files.protection import reserving
from satlock_core.names import LearnedPolicy, Policy, Unit
from satlock_core.solving.effort import Effort

if TYPE_CHECKING:
    from satlock_core.mission.mission import Mission


def evaluate(
    scenario: options.Scenario,
    settings: options.Set = None,
    policy: Annotated[
        list[str] | None,
        Option(help=f"Repeat it, or use commas: {', '.join(get_args(Policy))}. [default: all]"),
    ] = None,
    seeds: options.Seeds = 30,
    first_seed: options.FirstSeed = 0,
    weather: options.Weather = "markov",
    out: options.Out = None,
    model: options.Model = None,
    replan: options.Replan = None,
    solver: options.Solver = Effort.solver,
    time_limit: options.TimeLimit = Effort.time_limit_s,
    gap: options.Gap = None,
    onboard: options.Onboard = False,
    availability: Annotated[
        float | None,
        Option(
            metavar="SHARE", help="Like 0.99: find the use that is supplied that much of the time."
        ),
    ] = None,
    cluster: options.Cluster = None,
    json: options.Json = False,
) -> None:
    """Compare policies on the same skies."""
    policies: list[Any] = [name.strip() for names in policy or () for name in names.split(",")]
    if out:
        out.mkdir(parents=True, exist_ok=True)
    with reserving(evaluation_files(out) if out else ()), progress() as report:
        result = satlock.evaluate(
            scenario_of(scenario, settings),
            policies,
            seeds=seeds,
            first_seed=first_seed,
            weather=weather,
            model=model,
            replan_s=replan,
            solver=solver,
            time_limit_s=time_limit,
            gap=gap,
            onboard=onboard,
            availability=availability,
            cluster=cluster,
            progress=report,
        )
        if out:
            result.save(out)
    summary = result.summary()
    if json:
        print_json(summary)
        return
    _print_evaluation(summary, result.mission)
    if out:
        print(f"Report: {out / 'report.html'}")


def _print_evaluation(summary: dict[str, Any], mission: "Mission") -> None:
    from satlock.results import caveats
    from satlock.results import evaluation_text as text

    print(f"{summary['scenario']}: {text.skies_in_words(summary)}")
    tables = [
        text.objective_table(summary, mission.objective),
        text.key_table(summary, mission.objective),
        *([text.minimums_table(summary)] if mission.min_bits.any() else []),
        *([text.supply_table(summary)] if mission.has_use else []),
    ]
    for table in tables:
        print()
        print_text(table)
    print("", *text.sizing_notes(summary), " ".join(text.notes(summary)), sep="\n")
    for note in *caveats.few_skies(summary["seeds"], "--seeds"), *caveats.no_key(summary):
        print(note)


def train(
    out: Annotated[
        Path, Option(metavar="FILE", help="Like model.onnx. The manifest goes beside it.")
    ],
    policy: Annotated[LearnedPolicy, Option(help="What to train.")] = "coordinated",
    scenario: Annotated[str | None, Option(help="Whose demands independent learns.")] = None,
    settings: options.Set = None,
    unit: Annotated[Unit, Option(help="The unit of the missions that it will fly.")] = "slot",
    seed: Annotated[int, Option(min=0)] = 0,
    episodes: Annotated[
        int | None, Option(min=1, help="[default: as for the shipped model]")
    ] = None,
    json: options.Json = False,
) -> None:
    """Train a policy and export it to ONNX. This needs the 'train' extra."""
    if settings and scenario is None:
        raise InputError("--set changes a scenario; name one with --scenario")
    loaded = None if scenario is None else scenario_of(scenario, settings)
    with progress() as report:
        path = satlock.train(
            policy, out, scenario=loaded, unit=unit, seed=seed, episodes=episodes, progress=report
        )
    if json:
        print_json(
            {"policy": policy, "model": str(path), "manifest": str(path.with_suffix(".json"))}
        )
    else:
        print(f"Wrote {path} and its manifest. Use it with --policy {policy} --model {path}")


def bb84(
    qubits: Annotated[int, Option(help="How many to send in each trial.")] = 500,
    trials: Annotated[int, Option(help="How many to run for each channel error.")] = 5,
    seed: Annotated[int, Option(min=0)] = 0,
    eavesdrop: Annotated[
        bool, Option("--eavesdrop", help="Intercept and resend every qubit.")
    ] = False,
    json: options.Json = False,
) -> None:
    """Check the key-rate model with BB84 circuits in Qiskit. This needs the 'bb84' extra."""
    with progress() as report:
        found = satlock.bb84(
            qubits=qubits, trials=trials, seed=seed, eavesdrop=eavesdrop, progress=report
        )
    if json:
        print_json(found)
        return
    rows = (
        (
            f"{row['channel_error']:.0%}",
            percent(row["expected_qber"]),
            percent(row["measured_qber"], row["standard_error"]),
            row["qubits"],
            f"{row['analytic_rate']:.4f}",
            f"{row['measured_rate']:.4f}",
        )
        for row in found
    )
    headings = (
        "Channel error",
        "Expected QBER",
        "Measured QBER",
        "Sifted",
        "Analytic rate",
        "Measured rate",
    )
    print_table([f">{heading}" for heading in headings], rows)
    print("\n± is one binomial standard error. Rates are finite-key secret bits per sifted signal.")


def paper(
    out: Annotated[Path, Option(metavar="DIR")] = Path("out/paper"),
    seeds: options.Seeds = 1000,
    cluster: options.Cluster = None,
    json: options.Json = False,
) -> None:
    """Regenerate the paper's table and figures. This needs the 'bb84' extra."""
    from satlock.api.paper import write_paper
    from satlock.results.evaluation_text import paper_table

    with progress() as report:
        rows = write_paper(out, seeds, cluster, report)
    if json:
        print_json(rows)
        return
    print_text(paper_table(rows))
    print(f"\nReport: {out / 'report.html'}")
