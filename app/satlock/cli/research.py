"""The researcher's commands."""

from pathlib import Path
from typing import Annotated, Any, get_args

from typer import Option

import satlock
from satlock.cli import options
from satlock.cli.output import print_json, print_table, progress
from satlock.cli.scenario_argument import scenario_of
from satlock.results.folders import evaluation_files
from satlock.results.formatting import amount, percent
from satlock_core.errors import InputError
from satlock_core.files.protection import reserving
from satlock_core.names import LearnedPolicy, Policy, Unit
from satlock_core.solving.effort import Effort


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
    most = summary["bound_bits"]
    rows = [("bound", _mean(most, summary["bound_bits_ci95"], most), "")]
    for name, row in summary["policies"].items():
        share = percent(row["share_of_bound"], row["share_of_bound_ci95"])
        rows.append((name, _mean(row["mean_bits"], row["mean_bits_ci95"], most), share))
    print(f"{summary['scenario']}: {seeds} {weather} skies, objective {summary['objective']}\n")
    print_table(["Policy", ">Mean key", ">Share of the bound"], rows)
    print()
    print_table(
        ["Policy", ">10th percentile", ">Median", ">90th percentile", ">Chance of no key"],
        (
            (
                name,
                *(amount(row[key], most) for key in ("p10_bits", "median_bits", "p90_bits")),
                percent(row["chance_of_none"]),
            )
            for name, row in ({"bound": summary["bound_odds"]} | summary["policies"]).items()
        ),
    )
    if result.mission.has_use:
        _print_supply(summary)
    print("\nThe bound knows each true sky in advance. ± is a 95% confidence interval.")
    if summary["bound_bits_ci95"] is None:
        print("Too few of these skies are independent to give one; raise --seeds.")
    if out:
        print(f"Report: {out / 'report.html'}")


def _print_supply(summary: dict[str, Any]) -> None:
    """Print how much of the time each demand has key, and any use that was found sustainable."""
    policies, rows = summary["policies"], []
    sized = {name: row for name, row in policies.items() if "sustainable_factor" in row}
    for k, demand in enumerate(summary["demands"]):
        if use := demand.get("use_bits_per_day"):
            own = (row["demands"][k] for row in policies.values())
            shares = (percent(one["supplied_share"], one["supplied_share_ci95"]) for one in own)
            rows.append((demand["name"], amount(use), *shares))
    print("\nThe share of the time with key in stock:\n")
    print_table(["Demand", ">Use a day", *(f">{name}" for name in policies)], rows)
    for name, row in sized.items():
        print(
            f"\n{name} supplies every demand {summary['availability'] * 100:g}% of the time at "
            f"{row['sustainable_factor']:.3g} times this use."
        )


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

    with progress() as report:
        rows = write_paper(out, seeds, cluster, report)
    if json:
        print_json(rows)
        return
    print_table(
        ["Scenario", "Policy", ">Mean key", ">Share of the bound", ">In the paper"],
        (
            (
                row["scenario"],
                row["policy"],
                amount(row["mean_bits"]),
                percent(row["share_of_bound"], row["share_of_bound_ci95"]),
                percent(row["paper_share"]),
            )
            for row in rows
        ),
    )
    print(f"\nReport: {out / 'report.html'}")


def _mean(bits: float, margin: float | None, most: float) -> str:
    """Return a mean and its margin in words, in the unit that suits `most`."""
    return amount(bits, most) + ("" if margin is None else f" ± {amount(margin, most)}")
