"""The mission planner's commands."""

import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument, Exit, Option

import satlock
from satlock.cli import options
from satlock.cli.assumptions import assumptions, print_assumptions
from satlock.cli.output import print_json, print_table, print_text, progress
from satlock.cli.plan_text import ODDS_S, print_certificate, print_demands, print_passes
from satlock.cli.scenario_argument import scenario_of
from satlock.cli.weather_text import print_weather
from satlock.results.formatting import amount
from satlock_core.errors import InputError
from satlock_core.files.protection import check_replaceable
from satlock_core.files.tally import inputs_read
from satlock_core.names import PlanWeather
from satlock_core.solving.effort import Effort


def init(
    name: Annotated[str, Argument(help="A built-in scenario, such as europe.")] = "paper-high",
    settings: options.Set = None,
) -> None:
    """Print a built-in scenario, commented, to edit."""
    from satlock_world.scenario.scenario_text import scenario_text

    if name.endswith(".toml") and not Path(name).exists():
        raise InputError(f"init prints a scenario; to save one: satlock init europe > {name}")
    print(scenario_text(scenario_of(name, settings)), end="")


def fetch(
    scenario: options.Scenario,
    settings: options.Set = None,
    forecast_url: Annotated[
        str | None,
        Option(
            metavar="URL", envvar="SATLOCK_FORECAST_URL", help="Ask here in place of Open-Meteo."
        ),
    ] = None,
    elements_url: Annotated[
        str | None,
        Option(
            metavar="URL", envvar="SATLOCK_ELEMENTS_URL", help="Ask here in place of CelesTrak."
        ),
    ] = None,
    cache: Annotated[Path | None, Option(metavar="DIR", help="Keep replies here.")] = None,
    timeout: Annotated[float, Option(help="Seconds for each reply.")] = 30.0,
    resume: Annotated[
        bool, Option("--resume", help="Ask a service again that has refused.")
    ] = False,
    detailed_exit_code: Annotated[
        bool,
        Option(
            "--detailed-exit-code", help="Exit 3 if a download failed but every file is usable."
        ),
    ] = False,
    json: options.Json = False,
) -> None:
    """Download a scenario's forecasts and elements."""
    code = 0
    try:
        rows = satlock.fetch(
            scenario_of(scenario, settings),
            forecast_url=forecast_url,
            elements_url=elements_url,
            cache=cache,
            timeout_s=timeout,
            resume=resume,
        )
    except satlock.FetchError as error:
        rows, code = error.outcomes, 3 if detailed_exit_code and error.usable else 1
        for line in str(error).splitlines():
            print(f"error: {line}", file=sys.stderr)
    if json:
        print_json(rows)
    else:
        print_table(["File", "Outcome"], ((row["file"], row["outcome"]) for row in rows))
    raise Exit(code)


def passes(
    scenario: options.Scenario,
    settings: options.Set = None,
    json: options.Json = False,
    csv: options.Csv = False,
) -> None:
    """List passes, each with its key as one block."""
    from satlock.api.passes import PASS_COLUMNS
    from satlock.results.tables import csv_text

    with inputs_read() as inputs:
        loaded = scenario_of(scenario, settings)
        found = satlock.passes(loaded)
    if json:
        print_json(found)
    elif csv:
        print(csv_text(PASS_COLUMNS, found), end="")
    else:
        print_passes(found)
        print_assumptions(assumptions(loaded, inputs))


def tune(
    scenario: options.Scenario,
    settings: options.Set = None,
    hold: Annotated[
        list[str] | None,
        Option(
            metavar="KEY",
            help="Keep key_basis_share, intensities or intensity_shares. Repeat for two.",
        ),
    ] = None,
    json: options.Json = False,
) -> None:
    """Find the protocol settings that give most key."""
    tuned = satlock.tune(
        scenario_of(scenario, settings), hold=cast("Any", hold or ())
    )  # it checks the names
    if json:
        print_json(tuned)
        return
    print(f"# Over {tuned['passes']} passes, each as one block under a clear sky:")
    for label, prefix in ("now", "untuned_"), ("tuned", ""):
        bits, passes = tuned[f"{prefix}key_bits"], tuned[f"{prefix}passes_with_key"]
        print(f"# {label}, {amount(bits)} from {passes} of them")
    print("[link]")
    for name, value in tuned["link"].items():
        shown = list(value) if isinstance(value, tuple) else value
        print(f"{name} = {shown}{'  # held' if name in (hold or ()) else ''}")


def weather(
    file: Annotated[Path, Argument(help="Cloud cover as CSV, JSON or NetCDF, or METAR.")],
    station: Annotated[str | None, Option(help="The station to read, in a file of many.")] = None,
    blocked_cover: Annotated[
        float, Option(help="The cover, from 0 to 1, that cuts a link.")
    ] = 0.625,
    ignore_cloud_above_ft: Annotated[
        float | None, Option(help="Leave higher METAR layers out.")
    ] = None,
    month: Annotated[
        str | None, Option(metavar="YYYY-MM", help="The month of raw METAR's first report.")
    ] = None,
    timezone: Annotated[str | None, Option(help="The zone of times that state none.")] = None,
    time_column: Annotated[
        list[str] | None,
        Option(help="The heading of the times. Repeat for several, from the year down."),
    ] = None,
    cover_column: Annotated[str | None, Option(help="The heading of the cloud cover.")] = None,
    unit: Annotated[
        str | None, Option(help="The unit of cover: percent, fraction, oktas or tenths.")
    ] = None,
    site_column: Annotated[str | None, Option(help="The heading of the sites' names.")] = None,
    latitude: Annotated[
        float | None, Option(help="Degrees north, for night figures and a grid's point.")
    ] = None,
    longitude: Annotated[float | None, Option(help="Degrees east, for the same.")] = None,
    json: options.Json = False,
) -> None:
    """Summarise a cloud record, as figures for a scenario."""
    summary = satlock.weather(
        file,
        station=station,
        blocked_cover=blocked_cover,
        ignore_cloud_above_ft=ignore_cloud_above_ft,
        latitude_deg=latitude,
        longitude_deg=longitude,
        metar_month=month,
        timezone=timezone,
        columns={
            "time": time_column or (),
            "cover": cover_column,
            "unit": unit,
            "site": site_column,
        },
    )
    if json:
        print_json(summary)
    else:
        print_weather(summary)


def plan(
    scenario: options.Scenario,
    settings: options.Set = None,
    out: Annotated[
        Path | None, Option("-o", "--out", metavar="FILE", help="Save the plan.")
    ] = None,
    weather: Annotated[PlanWeather, Option(help="The sky to plan for.")] = "expected",
    seed: Annotated[int, Option(min=0, help="The seed of a markov sky.")] = 0,
    solver: options.Solver = Effort.solver,
    time_limit: options.TimeLimit = Effort.time_limit_s,
    gap: options.Gap = None,
    start: Annotated[
        str | None, Option(metavar="TIME|now", help="Start then, not at the scenario's start.")
    ] = None,
    source: Annotated[
        str | None,
        Option("--from", metavar="ADDR[,ADDR...]", help="Start from these controllers' key."),
    ] = None,
    key: options.Key = None,
    skies: Annotated[
        int | None,
        Option(
            min=0,
            max=1_000_000,
            help="Fly this many for the odds; 0 for none. By default 100, or what fits in 5 s.",
        ),
    ] = None,
    json: options.Json = False,
) -> None:
    """Solve for a plan, and give its proven bound and its odds."""
    from satlock.cli.status_text import note_spools
    from satlock.results.plan_summary import plan_summary
    from satlock_core.plan.plan_file import PLAN_FILE

    if out:
        check_replaceable(out, PLAN_FILE)
    with inputs_read() as inputs, progress() as report:
        loaded, odds = scenario_of(scenario, settings), None
        found = satlock.status(source, key=key, pools=True) if source else None
        if found:
            note_spools(found)
        made = satlock.plan(
            loaded,
            weather=weather,
            seed=seed,
            solver=solver,
            time_limit_s=time_limit,
            gap=gap,
            start=datetime.now(UTC).replace(microsecond=0) if start == "now" else start,
            controller=found,
            progress=report,
        )
        if out:
            satlock.save_plan(made, out)
        if skies is None:
            odds = satlock.odds(loaded, made, time_limit_s=ODDS_S, progress=report)
        elif skies:
            odds = satlock.odds(loaded, made, skies=skies, progress=report)
    summary = plan_summary(made)
    summary |= assumptions(loaded.changed(start=summary["start"]), inputs)
    if json:
        print_json(summary | {"odds": odds})
        return
    print_demands(summary, odds, made)
    print_certificate(summary, made)
    print_assumptions(summary)
    print(f"Saved to {out}" if out else "Not saved; add -o FILE to keep it.")


def show(
    plan: Annotated[Path, Argument(help="A plan file.")],
    json: options.Json = False,
    csv: options.Csv = False,
    left_out: Annotated[
        bool, Option("--left-out", help="List every pass that has no contact instead, and why.")
    ] = False,
) -> None:
    """Print a plan's contacts."""
    from satlock.results.listing import listing_of
    from satlock.results.plan_summary import pairing_rows, plan_summary
    from satlock.results.tables import csv_text

    loaded = satlock.load_plan(plan)
    listing = listing_of(loaded, left_out)
    if json:
        pairings = pairing_rows(loaded.mission, loaded.pairings)
        print_json(plan_summary(loaded) | listing.json | {"pairings": pairings})
    elif csv:
        print(csv_text(*listing.csv), end="")
    else:
        for table in listing.text:
            print_text(table)
        print_certificate(plan_summary(loaded), loaded)
