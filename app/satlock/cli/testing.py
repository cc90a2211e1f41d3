"""The test engineer's commands, of which `run` is also everyone's first."""

import contextlib
import shlex
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import satlock
from satlock.cli import options
from satlock.cli.output import print_json, print_text, progress
from satlock.cli.scenario_argument import scenario_of
from satlock.results.folders import run_files
from satlock.results.junit import discard_verdict, write_verdict
from satlock.results.kept_keys import FOLDER_NAME, NOTICE_NAME, remove_earlier_keys
from satlock_core.errors import InputError, SatlockError
from satlock_core.files.protection import reserving
from satlock_core.files.system_names import readable_name
from satlock_core.names import Policy
from satlock_core.solving.effort import Effort


def run(
    scenario: options.Scenario = "paper-high",
    settings: options.Set = None,
    policy: options.Policy = "coordinated",
    seed: options.Seed = 0,
    weather: options.Weather = "markov",
    faults: options.Faults = None,
    out: options.Out = Path("out"),
    model: options.Model = None,
    replan: options.Replan = None,
    solver: options.Solver = Effort.solver,
    time_limit: options.TimeLimit = Effort.time_limit_s,
    gap: options.Gap = None,
    ptys: options.Ptys = False,
    onboard: options.Onboard = False,
    spool: Annotated[
        bool, Option("--spool", help="With --onboard: carry plans and statuses only as files.")
    ] = False,
    carrier_faults: Annotated[
        float,
        Option(
            min=0,
            max=1,
            metavar="CHANCE",
            help="With --spool: the chance of losing, repeating, delaying or truncating each file.",
        ),
    ] = 0.0,
    console: Annotated[
        bool, Option("--console", help="Fly slowly, and serve a live page to watch it by.")
    ] = False,
    speed: Annotated[
        float, Option(min=1, help="With --console: mission seconds in each second.")
    ] = 120.0,
    junit: options.Junit = None,
    json: options.Json = False,
) -> None:
    """Plan, start a controller, upload, fly it against the harness, and report."""
    if junit:
        discard_verdict(junit)
    with progress() as report:
        result = satlock.run(
            scenario_of(scenario, settings),
            policy=policy,
            seed=seed,
            weather=weather,
            faults=faults,
            model=model,
            replan_s=replan,
            solver=solver,
            time_limit_s=time_limit,
            gap=gap,
            ptys=ptys,
            onboard=onboard,
            spool=spool,
            carrier_faults=carrier_faults,
            console=console,
            speed=speed,
            out=out,
            progress=report,
        )
    _print_verdict_and_exit(result, out, junit, json=json)


def hil(
    scenario: options.Scenario,
    to: options.To,
    settings: options.Set = None,
    key: options.Key = None,
    seed: options.Seed = 0,
    weather: options.Weather = "markov",
    faults: options.Faults = None,
    real_time: Annotated[bool, Option("--real-time", help="Follow UTC, not lockstep.")] = False,
    slot: Annotated[
        float | None, Option(metavar="SECONDS", help="Shorten the slots to this.")
    ] = None,
    ptys: options.Ptys = False,
    port: Annotated[
        list[str] | None,
        Option(metavar="NAME=PATH", help="Present this station or satellite on a serial port."),
    ] = None,
    real: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Leave this satellite or station to a real device, on UTC."),
    ] = None,
    listen: Annotated[
        str | None,
        Option(metavar="ADDR", help="Where real devices connect; tcp://127.0.0.1:5556 by default."),
    ] = None,
    keys: Annotated[
        Path | None, Option(metavar="DIR", help="The real devices' allow-list, as a controller's.")
    ] = None,
    wait: Annotated[
        float | None,
        Option(
            metavar="SECONDS", help="For a real device's first word and its last; 60 by default."
        ),
    ] = None,
    blocks: Annotated[
        list[str] | None,
        Option(metavar="NAME=DIR", help="A real station's blocks, or a real terminal's copies."),
    ] = None,
    deliveries: Annotated[
        list[str] | None,
        Option(metavar="NAME=DIR", help="A real station's deliveries, to check and take away."),
    ] = None,
    out: options.Out = None,
    junit: options.Junit = None,
    json: options.Json = False,
) -> None:
    """Fly a controller that runs anywhere against the harness, and give a verdict."""
    if junit:
        discard_verdict(junit)
    ports = _by_name(port, "--port takes NAME=PATH, like Vienna=/dev/ttyUSB0")
    with (
        _failing_in(junit, scenario),
        reserving(run_files(out) if out else ()),
        progress() as report,
    ):
        result = satlock.hil(
            scenario_of(scenario, settings),
            to,
            key=key,
            seed=seed,
            weather=weather,
            faults=faults,
            real_time=real_time,
            slot_s=slot,
            ptys=ptys,
            ports=ports,
            progress=report,
            real=real or (),
            listen=listen,
            keys=keys,
            wait_s=wait,
            blocks=_by_name(blocks, "--blocks takes NAME=DIR, like Graz=graz/blocks"),
            deliveries=_by_name(deliveries, "--deliveries takes NAME=DIR, like Graz=graz/out"),
            on_ready=lambda address: print(f"Real devices connect to {address}", file=sys.stderr),
        )
        if out:
            remove_earlier_keys(out)
            result.save(out)
    _print_verdict_and_exit(result, out, junit, json=json)


@contextlib.contextmanager
def _failing_in(junit: Path | None, scenario: str) -> Iterator[None]:
    """Write an error that ends a flight to any JUnit file, as the failure of one check."""
    from satlock_hil.judge.verdict import Verdict

    try:
        yield
    except SatlockError as error:
        if junit:
            verdict = Verdict({"flight": [readable_name(str(error))]})
            write_verdict(junit, verdict.junit(readable_name(Path(scenario).stem)))
        raise


def _by_name(entries: list[str] | None, usage: str) -> dict[str, str]:
    paths = dict(entry.rpartition("=")[::2] for entry in entries or ())
    if "" in paths or "" in paths.values():
        raise InputError(usage)
    return paths


def campaign(
    scenario: options.Scenario,
    settings: options.Set = None,
    seeds: options.Seeds = 100,
    first_seed: options.FirstSeed = 0,
    policy: options.Policy = "coordinated",
    onboard: options.Onboard = False,
    cluster: options.Cluster = None,
    json: options.Json = False,
) -> None:
    """Fly many runs in memory, each with its own random faults."""
    with progress() as report:
        verdicts = satlock.campaign(
            scenario_of(scenario, settings),
            seeds=seeds,
            first_seed=first_seed,
            policy=policy,
            onboard=onboard,
            cluster=cluster,
            progress=report,
        )
    failed = {seed: verdict.failures for seed, verdict in verdicts.items() if not verdict.passed}
    skipped = {seed: verdict.skipped for seed, verdict in verdicts.items() if verdict.skipped}
    if json:
        print_json(
            {"runs": len(verdicts), "passed": not failed, "failures": failed, "skipped": skipped}
        )
    else:
        for seed, failures in failed.items():
            print(f"Seed {seed}: {next(line for lines in failures.values() for line in lines)}")
        print(f"{len(verdicts) - len(failed)} of {len(verdicts)} runs passed.")
        for check, reason in sorted(
            {(name, why) for one in skipped.values() for name in one for why in one[name]}
        ):
            print(f"SKIPPED {check}, in some runs: {reason}")
        if failed:
            command = f"satlock run {shlex.quote(scenario)} --policy {policy}"
            command += "".join(f" --set {shlex.quote(one)}" for one in settings or ())
            command += " --onboard" * onboard
            print(f"To repeat one: {command} --faults random --seed {min(failed)}")
    raise Exit(bool(failed))


def replay(
    log: Annotated[Path, Argument(help="A run's --out folder, or a controller's --state folder.")],
    policy: Annotated[Policy | None, Option(help="Try another policy on the same slots.")] = None,
    model: options.Model = None,
    json: options.Json = False,
) -> None:
    """Decide a recorded run's slots again, and show the first difference."""
    result = satlock.replay(log, policy=policy, model=model)
    if json:
        print_json(asdict(result) | {"identical": result.difference is None})
    elif difference := result.difference:
        print(f"The first difference is in slot {difference.slot}, at {difference.time}.")
        print(f"Recorded: {'; '.join(difference.recorded) or 'nothing'}")
        print(f"Replayed: {'; '.join(difference.replayed) or 'nothing'}")
    elif result.slots:
        print(f"All {result.slots} recorded decisions came out the same.")
    else:
        print("No decision was recorded, so nothing was compared.")
    # Another policy is expected to differ; the same one must not.
    raise Exit(result.difference is not None and policy is None and model is None)


def _print_verdict_and_exit(
    result: "satlock.Run", out: Path | None, junit: Path | None, *, json: bool
) -> None:
    """Write any JUnit file, print how the run went, and exit 1 if its verdict is a failure."""
    from satlock.results import caveats, run_text
    from satlock_hil.faults.misses import in_words, misses_every_order

    summary = result.summary()
    if junit:
        write_verdict(junit, result.verdict.junit(summary["scenario"]))
    if json:
        print_json(summary)
        raise Exit(not summary["passed"])
    objective = result.mission.objective
    print("{scenario}: policy {policy}, {weather} sky, seed {seed}\n".format(**summary))
    print_text(run_text.demands_table(summary, objective))
    print("", *run_text.demands_notes(summary, objective), "", sep="\n")
    if "stocks" in summary:
        print_text(run_text.stocks_table(summary))
        print()
    print(*run_text.objective_notes(summary, objective), *caveats.no_key(summary), sep="\n")
    for remark in result.remarks():
        print(remark)
    if real := ", ".join(summary.get("real", ())):
        print(f"Real devices: {real}. A real terminal's key counts as it was reported.")
    if kinds := dict.fromkeys(fault["kind"] for fault in summary["faults"]):
        print(f"Faults: {', '.join(kinds)}.")
    for fault in result.trial.faults:
        if misses_every_order(fault, result.mission, result.flight.chosen):
            print(f"MISSED {in_words(fault, result.mission)}: it touched no link that was ordered.")
    if fallbacks := summary["counters"]["fallbacks"]:
        print(f"The model failed in {fallbacks} slots, which followed the plan's schedule.")
    if hits := summary["counters"]["node_cap_hits"]:
        print(f"The packing hit its node cap in {hits} slots.")
    for check, failures in summary["failures"].items():
        for failure in failures:
            print(f"FAILED {check}: {failure}")
    for check, reasons in summary["skipped"].items():
        for reason in reasons:
            print(f"SKIPPED {check}: {reason}")
    print("Verdict: pass." if summary["passed"] else "Verdict: FAIL.")
    if at_fault := summary.get("at_fault"):
        print(f"At fault: {', '.join(at_fault)}.")
    if skipped := summary["skipped"]:
        print(f"Not checked in full: {', '.join(skipped)}.")
    if out:
        print(f"Report: {out / 'report.html'}")
        if (out / FOLDER_NAME / NOTICE_NAME).is_file():
            print(f"Emulated key, which is not secret: {out / FOLDER_NAME}")
    raise Exit(not summary["passed"])
