"""The edge engineer's commands."""

import logging
import os
import signal
import sys
import threading
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from satlock.cli import options
from satlock.cli.output import print_json
from satlock.cli.serving import set_on, start_log, stop_on_signal
from satlock_core.errors import SatlockError
from satlock_core.names import Clock, Policy, Role

_COMPILED = "SATLOCK_JUST_COMPILED"


def controller(
    listen: Annotated[
        str, Option(metavar="ADDR", envvar="SATLOCK_LISTEN", help="Like tcp://127.0.0.1:5555.")
    ],
    state: Annotated[Path, Option(metavar="DIR", help="For the ledger, plans and models.")],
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
            min=1, max=10**9, envvar="SATLOCK_KEEP_SLOTS", help="Older ones survive only as totals."
        ),
    ] = 20_000,
    satellite: Annotated[
        str | None,
        Option(metavar="NAME", envvar="SATLOCK_SATELLITE", help="Run on board this satellite."),
    ] = None,
) -> None:
    """Run the daemon."""
    reload = threading.Event()
    if keys:
        set_on(reload, signal.SIGHUP)
    _leave_out_linear_algebra()
    from satlock_controller.process.memory import give_back_large_blocks
    from satlock_controller.process.start_up import COMPILING, stage

    give_back_large_blocks()
    start_log(logging.INFO)
    with stage("loading its libraries"):
        from satlock_controller.decision.warm_up import warm_up
        from satlock_controller.process.daemon import serve
        from satlock_controller.service.access import require_local
        from satlock_controller.service.settings import Settings
    if keys is None:
        require_local(listen)
    with stage(COMPILING):
        compiled = warm_up(policy)
    if compiled and _COMPILED not in os.environ:
        # The compiler's memory is never given back, so start again from its cache.
        if keys:  # a handler would not outlast the new start
            signal.signal(signal.SIGHUP, signal.SIG_IGN)
        os.execve(
            sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | {_COMPILED: "1"}
        )
    settings = Settings(state, policy, model, clock, qber_abort, keep_slots, satellite or None)
    serve(
        listen,
        settings,
        keys,
        stop_on_signal(),
        reload,
        lambda bound: print(f"Listening on {bound}", flush=True),
    )


def warm_up(
    policy: Annotated[
        Policy, Option(envvar="SATLOCK_POLICY", help="The one that the daemon will run.")
    ] = "coordinated",
) -> None:
    """Compile the daemon's kernels ahead of its first start."""
    _leave_out_linear_algebra()
    from satlock_controller.decision.warm_up import warm_up
    from satlock_controller.process.start_up import COMPILING, stage
    from satlock_core.compiling import cache_is_writable

    start_log(logging.INFO)
    with stage(COMPILING):
        compiled = cache_is_writable() and warm_up(policy)
    if not cache_is_writable():
        raise SatlockError("the kernels cannot be kept; set NUMBA_CACHE_DIR to a writable folder")
    print(f"The kernels for {policy} {'are now' if compiled else 'were already'} compiled.")


def keygen(
    name: Annotated[
        str, Argument(help="Of the key's files: 'controller', or any name for a client.")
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


def _leave_out_linear_algebra() -> None:
    """The controller has no matrices to multiply, and numba would load SciPy only for that."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    sys.modules.setdefault("scipy", None)  # type: ignore[arg-type]
