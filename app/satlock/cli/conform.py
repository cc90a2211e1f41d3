"""The command that checks a real terminal or station."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Exit, Option

import satlock
from satlock.cli import options
from satlock.cli.output import print_json, progress
from satlock.results.junit import discard_verdict, write_verdict


def conform(
    device: Annotated[Literal["terminal", "station"], Argument(help="The kind of device.")],
    listen: Annotated[
        str | None, Option(metavar="ADDR", help="Where it connects, like tcp://127.0.0.1:5555.")
    ] = None,
    keys: Annotated[
        Path | None, Option(metavar="DIR", help="A controller's key folder, to speak CURVE.")
    ] = None,
    port: Annotated[Path | None, Option(metavar="PATH", help="Or its serial port.")] = None,
    baud: Annotated[int, Option(help="The port's speed.")] = 115_200,
    slot: Annotated[
        float, Option(metavar="SECONDS", help="The shortest slot that it is to fly.")
    ] = 5.0,
    wait: Annotated[float, Option(metavar="SECONDS", help="How long it may take to start.")] = 60.0,
    restart: Annotated[
        str | None, Option(metavar="COMMAND", help="Kills it, and starts it again.")
    ] = None,
    blocks: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="A station's folder for blocks. For a terminal, where its blocks' other copies "
            "appear, as STATION/ORDER.key.",
        ),
    ] = None,
    stations: Annotated[
        tuple[str, str] | None,
        Option(metavar="NAME NAME", help="Terminal: two stations that it can point at."),
    ] = None,
    contact: Annotated[
        float | None,
        Option(metavar="SECONDS", help="Terminal: the light in each link. [default: two slots]"),
    ] = None,
    distil: Annotated[
        float, Option(metavar="SECONDS", help="Terminal: how long a report may take, up to 900.")
    ] = 120.0,
    no_commands: Annotated[
        bool, Option("--no-commands", help="Terminal: it flies no plan of slots.")
    ] = False,
    empty_pools: Annotated[
        bool,
        Option("--empty-pools", help="Terminal: it has never held key for --stations; test pair."),
    ] = False,
    deliveries: Annotated[
        Path | None, Option(metavar="DIR", help="Station: the folder in which it releases key.")
    ] = None,
    terminals: Annotated[int, Option(help="Station: how many contacts it serves at once.")] = 1,
    no_claims: Annotated[
        bool, Option("--no-claims", help="Station: it serves no controller on board.")
    ] = False,
    junit: options.Junit = None,
    json: options.Json = False,
) -> None:
    """Play the controller against one terminal or station, and check each duty.

    The device will move and erase key, so it must hold none that matters.
    """
    if junit:
        discard_verdict(junit)
    with progress() as report:
        result = satlock.conform(
            device,
            listen=listen,
            keys=keys,
            port=port,
            baud=baud,
            slot_s=slot,
            wait_s=wait,
            restart=restart,
            blocks=blocks,
            stations=stations or (),
            contact_s=contact,
            distil_s=distil,
            commands=not no_commands,
            empty_pools=empty_pools,
            deliveries=deliveries,
            terminals=terminals,
            claims=not no_claims,
            progress=report,
        )
    verdict = result.verdict
    if junit:
        write_verdict(junit, result.junit())
    if json:
        print_json(result.summary())
        raise Exit(not verdict.passed)
    for check, failures in verdict.failures.items():
        lines = [f"FAILED {check}: {one}" for one in failures]
        lines = lines or [f"SKIPPED {check}: {why}" for why in verdict.skipped.get(check, ())]
        print("\n".join(lines) or f"passed {check}")
    for note in result.left:
        print(f"NOTE: {note}")
    outcome = "pass" if verdict.passed else "FAIL"
    if not result.name:
        print(f"No {device} was heard in {result.duration_s:.0f} s. Verdict: {outcome}.")
        raise Exit(1)
    print(f"Verdict on the {device} {result.name!r}, after {result.duration_s:.0f} s: {outcome}.")
    if unchecked := [check for check in verdict.failures if check in verdict.skipped]:
        print(f"Not checked in full: {', '.join(unchecked)}.")
    raise Exit(not verdict.passed)
