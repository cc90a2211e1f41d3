"""The edge engineer's commands."""

import logging
import signal
import threading
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from satlock.cli import options
from satlock.cli.output import print_json
from satlock.cli.serving import set_on_signal, start_log, stop_on_signal
from satlock_core.errors import InputError
from satlock_core.names import Clock, Policy, Role


def controller(
    state: Annotated[
        Path, Option(metavar="DIR", help="The folder for the ledger, plans and models.")
    ],
    listen: Annotated[
        str | None,
        Option(metavar="ADDR", envvar="SATLOCK_LISTEN", help="Like tcp://127.0.0.1:5555."),
    ] = None,
    spool: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            envvar="SATLOCK_SPOOL",
            help="Take requests from DIR/up, and write answers to DIR/down. It needs --keys.",
        ),
    ] = None,
    spool_bytes: options.SpoolBytes = None,
    keys: Annotated[
        Path | None,
        Option(
            metavar="DIR", envvar="SATLOCK_KEYS", help="controller.secret and each client's .key."
        ),
    ] = None,
    policy: Annotated[Policy, Option(envvar="SATLOCK_POLICY", help="Who decides.")] = "coordinated",
    model: Annotated[
        Path | None,
        Option(envvar="SATLOCK_MODEL", help="Your own ONNX model, until one is uploaded."),
    ] = None,
    clock: Annotated[
        Clock, Option(envvar="SATLOCK_CLOCK", help="UTC, or the bench's ticks.")
    ] = "utc",
    qber_abort: Annotated[
        float,
        Option(min=0, max=0.5, envvar="SATLOCK_QBER_ABORT", help="Discard key above this QBER."),
    ] = 0.11,
    keep_slots: Annotated[
        int,
        Option(
            min=1,
            max=10**9,
            envvar="SATLOCK_KEEP_SLOTS",
            help="Older slots survive only as totals.",
        ),
    ] = 20_000,
    satellite: Annotated[
        str | None,
        Option(metavar="NAME", envvar="SATLOCK_SATELLITE", help="Run on board this satellite."),
    ] = None,
) -> None:
    """Run the controller as a daemon."""
    from satlock.api.deployment import run_daemon
    from satlock_controller.service.settings import Settings

    if not (listen or spool):
        raise InputError("give --listen ADDR, --spool DIR or both")
    if spool and not keys:
        raise InputError("a spool's files are sealed; add --keys DIR, made with `satlock keygen`")
    reload = threading.Event()
    if keys:
        set_on_signal(reload, signal.SIGHUP)
    start_log(logging.INFO)
    settings = Settings(state, policy, model, clock, qber_abort, keep_slots, satellite or None)
    settings = replace(settings, spool=spool, spool_bytes=spool_bytes or settings.spool_bytes)
    run_daemon(
        listen,
        settings,
        keys,
        stop_on_signal,
        reload,
        lambda bound: print(f"Listening on {bound}", flush=True),
    )


def warm_up(
    policy: Annotated[
        Policy, Option(envvar="SATLOCK_POLICY", help="The policy that the daemon will run.")
    ] = "coordinated",
) -> None:
    """Compile the daemon's kernels ahead of its first start."""
    from satlock.api.deployment import compile_kernels

    start_log(logging.INFO)
    compiled = compile_kernels(policy)
    print(f"The kernels for {policy} {'are now' if compiled else 'were already'} compiled.")


def keygen(
    name: Annotated[
        str, Argument(help="The name of the key's files: 'controller', or any for a client.")
    ],
    role: Annotated[
        Role | None, Option(help="[default: operator, or controller for that name]")
    ] = None,
    speaks_for: Annotated[
        list[str] | None,
        Option("--for", metavar="NAME", help="A device's station, satellite or demand."),
    ] = None,
    folder: Annotated[Path, Option("--dir", metavar="DIR", help="Where to write.")] = Path("keys"),
    json: options.Json = False,
) -> None:
    """Make a CURVE key pair."""
    from satlock_core.wire.keys import generate_keys

    role = role or ("controller" if name == "controller" else "operator")
    public, secret = generate_keys(folder, name, role, speaks_for or ())
    if json:
        print_json({"role": role, "public": str(public), "secret": str(secret)})
    else:
        place = (
            "beside each client's secret"
            if role == "controller"
            else "into the controller's --keys folder"
        )
        print(f"Made a key with the {role} role.")
        print(f"Wrote {secret}, to keep private, and {public}, to copy {place}.")
