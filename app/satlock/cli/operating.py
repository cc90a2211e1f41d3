"""The operator's commands."""

import sys
import time
from pathlib import Path
from typing import Annotated, get_args

from typer import Argument, Option

import satlock
from satlock.cli import options
from satlock.cli.output import print_json, print_table, progress
from satlock.cli.serving import stop_on_signal
from satlock_core.errors import InputError, SatlockError
from satlock_core.names import LedgerTable


def upload(
    file: Annotated[Path, Argument(help="A plan, or an ONNX model with its manifest beside it.")],
    to: options.To,
    key: options.Key = None,
    patch: Annotated[
        bool, Option("--patch", help="Override other plans only for this one's span.")
    ] = False,
    timeout: Annotated[
        float, Option(min=0.1, max=3600, help="Seconds to wait for each reply.")
    ] = 10.0,
    satellite: Annotated[
        str | None, Option(metavar="NAME", help="Send only this satellite's part of the plan.")
    ] = None,
    wait: Annotated[
        float, Option(min=0, metavar="SECONDS", help="How long the link may be down at a time.")
    ] = 0.0,
    json: options.Json = False,
) -> None:
    """Send a plan or a model to a controller. Sending it again is safe."""
    with progress() as report:
        detail = satlock.upload(
            file,
            to,
            key=key,
            patch=patch,
            timeout_s=timeout,
            satellite=satellite,
            wait_s=wait,
            progress=report,
        )
    if json:
        print_json({"accepted": True, "detail": detail})
    else:
        print(f"Accepted: {detail}.")


def status(
    to: options.To,
    key: options.Key = None,
    pools: Annotated[bool, Option("--pools", help="List every pool too.")] = False,
    watch: Annotated[bool, Option("--watch", help="Ask every second, until Ctrl-C.")] = False,
    timeout: Annotated[
        float, Option(min=0.1, max=3600, help="Seconds to wait for the reply.")
    ] = 5.0,
    json: options.Json = False,
) -> None:
    """Ask a controller how it stands, and what is next.

    `--to A,B` adds up the controllers on board several satellites.
    """
    from satlock.api.remote import ask_overview
    from satlock.cli.status_text import print_status

    while True:
        try:
            found = satlock.status(to, key=key, pools=pools, timeout_s=timeout)
            if json:
                print(found.model_dump_json(indent=None if watch else 2, exclude={"type"}))
            else:
                overview = ask_overview(to, key, found, timeout)
                if watch and sys.stdout.isatty():
                    print("\x1b[H\x1b[2J", end="")
                print_status(found, overview)
        except SatlockError as error:
            if not watch or isinstance(error, InputError):
                raise
            print(error, file=sys.stderr)
        if not watch:
            return
        sys.stdout.flush()
        time.sleep(1)


def console(
    to: options.To,
    key: options.Key = None,
    listen: Annotated[
        str, Option(metavar="HOST:PORT", help="Whoever can reach this can read the page.")
    ] = "127.0.0.1:8080",
) -> None:
    """Serve a live page and Prometheus metrics for a controller."""
    from satlock.console.server import serving

    stop = stop_on_signal()
    with serving(to, listen, key) as url:
        print(f"The console is at {url}", flush=True)
        stop.wait()


def cancel(
    plan_id: Annotated[str, Argument(help="The plan's id, as `satlock status` shows it.")],
    to: options.To,
    key: options.Key = None,
    json: options.Json = False,
) -> None:
    """Withdraw a waiting plan, or stop the running one."""
    _print_done(satlock.cancel(plan_id, to, key=key), json=json)


def outage(
    name: Annotated[str, Argument(help="A station or a satellite.")],
    to: options.To,
    key: options.Key = None,
    start: Annotated[str | None, Option(metavar="TIME", help="[default: now]")] = None,
    end: Annotated[str | None, Option(metavar="TIME", help="[default: until cleared]")] = None,
    clear: Annotated[bool, Option("--clear", help="Put it back into service.")] = False,
    json: options.Json = False,
) -> None:
    """Take a station or a satellite out of service, or put it back."""
    _print_done(satlock.outage(name, to, key=key, start=start, end=end, clear=clear), json=json)


def acknowledge(
    to: options.To,
    numbers: Annotated[
        list[int] | None, Argument(help="The notices to clear. [default: all]")
    ] = None,
    key: options.Key = None,
    clock: Annotated[
        bool, Option("--clock", help="The clock is right now: void slots decided for later times.")
    ] = False,
    json: options.Json = False,
) -> None:
    """Clear the notices that wait for an operator."""
    _print_done(satlock.acknowledge(to, key=key, numbers=numbers or (), clock=clock), json=json)


def reports(
    to: options.To,
    key: options.Key = None,
    accept: Annotated[int | None, Option(metavar="NUMBER", help="Count this report.")] = None,
    bits: Annotated[
        int | None, Option(help="With --accept: count these secret bits instead.")
    ] = None,
    reject: Annotated[
        int | None, Option(metavar="NUMBER", help="Leave this one uncounted.")
    ] = None,
    note: Annotated[str, Option(help="The reason, which the ledger keeps.")] = "",
    json: options.Json = False,
) -> None:
    """List the reports that were held aside, or accept, correct or reject one."""
    if (accept is not None and reject is not None) or (bits is not None and accept is None):
        raise InputError("give --accept NUMBER, with --bits if it needs correcting, or --reject")
    if note and accept is None and reject is None:
        raise InputError("--note goes with a ruling; add --accept NUMBER or --reject NUMBER")
    if accept is not None:
        _print_done(
            satlock.accept_report(accept, to, key=key, secret_bits=bits, note=note), json=json
        )
    elif reject is not None:
        _print_done(satlock.reject_report(reject, to, key=key, note=note), json=json)
    else:
        held = [row for row in satlock.ledger(to, "held", key=key) if row["state"] == "held"]
        if json:
            print_json(held)
            return
        if not held:
            print("No report waits for a ruling.")
            return
        shown = "number", "time", "satellite", "target", "secret_bits", "detail"
        print_table(
            [">Number", "Time", "Satellite", "Target", ">Secret bits", "Held because"],
            ([row[column] for column in shown] for row in held),
        )


def ledger(
    state: Annotated[
        Path | None, Argument(help="A controller's --state folder, or a run's --out folder.")
    ] = None,
    to: Annotated[
        str | None, Option(metavar="ADDR", help="Ask a running controller instead.")
    ] = None,
    key: options.Key = None,
    table: Annotated[
        LedgerTable | None, Option(help="[default: all as JSON, and deliveries otherwise]")
    ] = None,
    json: options.Json = False,
    csv: options.Csv = False,
) -> None:
    """Export deliveries, reports, alarms and who did what."""
    from satlock.api.ledger import ledger_table
    from satlock.results.tables import csv_text

    if not (source := state or to) or (state and to):
        raise InputError("give a state folder or --to ADDR, and not both")
    if json and not table:
        print_json({name: satlock.ledger(source, name, key=key) for name in get_args(LedgerTable)})
        return
    columns, rows = ledger_table(source, table or "deliveries", key)
    if json:
        print_json(rows)
    elif csv:
        print(csv_text(columns, rows), end="")
    else:
        print_table(
            columns, (["" if cell is None else cell for cell in row.values()] for row in rows)
        )


def _print_done(detail: str, *, json: bool) -> None:
    if json:
        print_json({"done": True, "detail": detail})
    else:
        print(f"Done: {detail}.")
