"""The operator's commands."""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, get_args

from typer import Argument, Option

import satlock
from satlock.cli import options
from satlock.cli.output import print_json, print_table, progress
from satlock.cli.serving import stop_on_signal
from satlock_core.errors import InputError, SatlockError
from satlock_core.names import LedgerTable
from satlock_core.wire.addresses import SPOOL, split_addresses


def upload(
    file: Annotated[Path, Argument(help="A plan, or an ONNX model with its manifest beside it.")],
    to: options.ToFleet,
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
    reservations: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="The ground's list of reserved time, which lets satellites use theirs unasked.",
        ),
    ] = None,
    wait: Annotated[
        float, Option(min=0, metavar="SECONDS", help="How long the link may be down at a time.")
    ] = 0.0,
    spool_bytes: options.SpoolBytes = None,
    json: options.Json = False,
) -> None:
    """Send a plan or a model to a controller. Sending it again is safe.

    `--to A,B` gives each controller on board a satellite its own part of the plan.
    """

    def send() -> str:
        with progress() as report:
            return satlock.upload(
                file,
                to,
                key=key,
                patch=patch,
                timeout_s=timeout,
                satellite=satellite,
                reservations=reservations,
                wait_s=wait,
                spool_bytes=spool_bytes,
                progress=report,
            )

    _print_done(send, json=json, word="accepted")


def status(
    to: options.ToFleet,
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
    from satlock.api.remote import require_answers, survey
    from satlock.cli.status_text import print_status

    while True:
        try:
            if json:
                found = satlock.status(to, key=key, pools=pools, timeout_s=timeout)
                print(found.model_dump_json(indent=None if watch else 2, exclude={"type"}))
            else:
                picture, failures = survey(to, key, timeout, pools=pools)
                if watch and sys.stdout.isatty():
                    print("\x1b[H\x1b[2J", end="")
                print_status(picture, [remote.address for remote in failures])
                require_answers(failures)
        except SatlockError as error:
            if not watch or isinstance(error, InputError):
                raise
            print(error, file=sys.stderr)
        if not watch:
            return
        sys.stdout.flush()
        time.sleep(1)


def console(
    to: options.ToFleet,
    key: options.Key = None,
    listen: Annotated[
        str, Option(metavar="HOST:PORT", help="Whoever can reach this can read the page.")
    ] = "127.0.0.1:8080",
) -> None:
    """Serve a live page and Prometheus metrics for a controller or a fleet."""
    from satlock.console.server import serving

    stop = stop_on_signal()
    with serving(to, listen, key) as url:
        print(f"The console is at {url}", flush=True)
        stop.wait()


def cancel(
    plan_id: Annotated[str, Argument(help="The plan's id, as `satlock status` shows it.")],
    to: options.ToFleet,
    key: options.Key = None,
    json: options.Json = False,
) -> None:
    """Withdraw a waiting plan, or stop the running one."""
    _print_done(partial(satlock.cancel, plan_id, to, key=key), json=json)


def outage(
    name: Annotated[str, Argument(help="A station or a satellite.")],
    to: options.ToFleet,
    key: options.Key = None,
    start: Annotated[str | None, Option(metavar="TIME", help="[default: now]")] = None,
    end: Annotated[str | None, Option(metavar="TIME", help="[default: until cleared]")] = None,
    clear: Annotated[bool, Option("--clear", help="End all its outages.")] = False,
    add: Annotated[bool, Option("--add", help="Keep its other outages.")] = False,
    json: options.Json = False,
) -> None:
    """Take a station or a satellite out of service, or put it back."""
    from satlock.api.remote import OutageReply

    order = partial(satlock.outage, name, to, key=key, start=start, end=end, clear=clear, add=add)
    replies = _print_done(order, json=json, fields=_untold_field)
    if any(isinstance(one, OutageReply) and one.at_station and one.untold for one in replies):
        raise SatlockError(f"the outage is in force, but the mount at {name} may still move")


def _untold_field(replies: list[str]) -> dict[str, object]:
    """Return the mounts that were not told. They are None if none is named, and some do not say."""
    from satlock.api.remote import OutageReply

    known = [one for one in replies if isinstance(one, OutageReply)]
    untold = sorted({station for one in known for station in one.untold})
    return {"untold": untold if untold or len(known) == len(replies) else None}


def retire(
    station: Annotated[str, Argument(help="The station whose bridge is gone for good.")],
    to: options.ToFleet,
    key: options.Key = None,
    json: options.Json = False,
) -> None:
    """Give a station work again, though its mount's bridge is not heard."""
    _print_done(partial(satlock.retire, station, to, key=key), json=json)


def acknowledge(
    to: options.ToFleet,
    numbers: Annotated[
        list[int] | None, Argument(help="The notices to clear. [default: all]")
    ] = None,
    key: options.Key = None,
    clock: Annotated[
        bool, Option("--clock", help="The clock is right now: void slots decided for later times.")
    ] = False,
    satellite: options.OnBoard = None,
    json: options.Json = False,
) -> None:
    """Clear the notices that wait for an operator."""
    order = partial(
        satlock.acknowledge, to, key=key, numbers=numbers or (), clock=clock, satellite=satellite
    )
    _print_done(order, json=json)


def reports(
    to: options.ToFleet,
    key: options.Key = None,
    accept: Annotated[int | None, Option(metavar="NUMBER", help="Count this report.")] = None,
    bits: Annotated[
        int | None, Option(help="With --accept: count these secret bits instead.")
    ] = None,
    reject: Annotated[
        int | None, Option(metavar="NUMBER", help="Leave this one uncounted.")
    ] = None,
    note: options.Note = "",
    satellite: options.OnBoard = None,
    json: options.Json = False,
) -> None:
    """List the reports that were held aside, or accept, correct or reject one."""
    if (accept is not None and reject is not None) or (bits is not None and accept is None):
        raise InputError("give --accept NUMBER, with --bits if it needs correcting, or --reject")
    for flag, given in ("--note", note), ("--satellite", satellite):
        if given and accept is None and reject is None:
            raise InputError(f"{flag} goes with a ruling; add --accept NUMBER or --reject NUMBER")
    if accept is not None:
        order = partial(satlock.accept_report, accept, secret_bits=bits)
    elif reject is not None:
        order = partial(satlock.reject_report, reject)
    else:
        _note_spools(to, key)
        held = [row for row in satlock.ledger(to, "held", key=key) if row["state"] == "held"]
        (print_json if json else _print_held)(held)
        return
    _print_done(partial(order, to, key=key, note=note, satellite=satellite), json=json)


def _print_held(held: list[dict[str, Any]]) -> None:
    if not held:
        print("No report waits for a ruling.")
        return
    headings = {
        "on_board": "On board",
        "number": ">Number",
        "time": "Time",
        "satellite": "Satellite",
        "target": "Target",
        "secret_bits": ">Secret bits",
        "detail": "Held because",
    }
    shown = [column for column in headings if column in held[0]]
    print_table([headings[one] for one in shown], ([row[one] for one in shown] for row in held))


def reconcile(
    satellite: Annotated[str, Argument(help="The satellite whose books to show or correct.")],
    to: options.ToFleet,
    key: options.Key = None,
    accept: Annotated[
        bool,
        Option("--accept", help="Take the terminal's figures, and void what it cannot make."),
    ] = False,
    pool: Annotated[
        list[str] | None,
        Option(metavar="STATION=BITS", help="Set a pool of a terminal that states no inventory."),
    ] = None,
    paired: Annotated[
        list[str] | None,
        Option(metavar="DEMAND=BITS", help="Set the total that such a terminal has paired."),
    ] = None,
    write_off: Annotated[
        list[str] | None,
        Option(metavar="STATION", help="Give up a pool for good. The terminal erases its key."),
    ] = None,
    void: Annotated[list[int] | None, Option(metavar="NUMBER", help="Give up a delivery.")] = None,
    note: options.Note = "",
    json: options.Json = False,
) -> None:
    """Show a satellite's books beside its inventory, or put them right.

    --pool, --paired, --write-off and --void may be repeated.
    """
    from satlock.cli.books_text import print_books

    if accept or pool or paired or write_off or void or note:
        order = partial(
            satlock.reconcile,
            satellite,
            to,
            key=key,
            accept=accept,
            pools=_amounts("--pool", "STATION", pool or []),
            paired=_amounts("--paired", "DEMAND", paired or []),
            write_off=write_off or (),
            void=void or (),
            note=note,
        )
        _print_done(order, json=json)
        return
    _note_spools(to, key)
    if json:
        print_json(satlock.books(satellite, to, key=key).model_dump(exclude={"type"}))
    else:
        print_books(satlock.books(satellite, to, key=key))


def _amounts(flag: str, noun: str, given: list[str]) -> dict[str, int]:
    """Return the bits by name from arguments like Graz=1000. A name may hold an equals sign."""
    amounts: dict[str, int] = {}
    for one in given:
        name, _, bits = one.rpartition("=")
        if not (name and bits.isdecimal() and len(bits) < 20):
            raise InputError(f"{flag} takes {noun}=BITS, with a whole number of bits, not {one!r}")
        if name in amounts:
            raise InputError(f"{flag} names {name!r} twice; give it one figure")
        amounts[name] = int(bits)
    return amounts


def backup(
    state: Annotated[Path, Argument(help="A controller's --state folder, which may be in use.")],
    dest: Annotated[Path, Argument(help="A new or an empty folder.")],
    json: options.Json = False,
) -> None:
    """Copy a controller's ledger and uploads, even while it runs."""
    satlock.backup(state, dest)
    detail = f"{state} is backed up in {dest}; to restore it, start a controller on a copy of that"
    _print_done(lambda: detail, json=json)


def ledger(
    state: Annotated[
        Path | None, Argument(help="A controller's --state folder, or a run's --out folder.")
    ] = None,
    to: Annotated[
        str | None, Option(metavar="ADDR[,ADDR...]", help="Ask running controllers instead.")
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
    if to or str(state).startswith(SPOOL):
        _note_spools(source := str(source), key)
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


def _note_spools(to: str, key: Path | None) -> None:
    """Say how old the data is, if any address is a spool's."""
    from satlock.cli.status_text import note_spools

    for address in split_addresses(to):
        if address.startswith(SPOOL):
            note_spools(satlock.status(address, key=key))


def _print_done(
    order: Callable[[], str],
    *,
    json: bool,
    word: str = "done",
    fields: Callable[[list[str]], dict[str, object]] = lambda _: {},
) -> list[str]:
    """Give an order and print what was done, with a line for each of several controllers.

    Return the replies of those that it concerned, from which `fields` makes more of the JSON.
    """
    from satlock.api.remote import FleetError, FleetReply, Queued

    try:
        detail = order()
    except FleetError as error:
        detail = FleetReply.of(error.outcomes)
    outcomes = detail.outcomes if isinstance(detail, FleetReply) else ()
    failed = [one.address for one in outcomes if one.result == "failed"]
    is_queued = isinstance(detail, Queued) or any(one.result == "queued" for one in outcomes)
    replies = [one.detail for one in outcomes if one.result != "skipped"] or [detail]
    if json:
        each = {"controllers": [one._asdict() for one in outcomes]} if outcomes else {}
        queued = {"queued": True} if is_queued else {}
        print_json(
            {word: not (failed or is_queued), "detail": detail} | queued | each | fields(replies)
        )
    else:
        print(detail if outcomes else f"{'Queued' if is_queued else word.capitalize()}: {detail}.")
    if failed:
        raise SatlockError(
            f"it failed at {len(failed)} of {len(outcomes)} controllers: {','.join(failed)}"
        )
    return replies
