"""The `satlock` command. Each subcommand parses, calls the API and prints.

Subcommands import what they need when they run, so that `--help` and `status` start at once.
"""

import io
import os
import signal
import sys
import warnings

import typer

from satlock.cli import bench, edge, planning, research
from satlock_core.errors import InputError, SatlockError, SatlockWarning

app = typer.Typer(
    help="Plan, control and test key delivery in satellite quantum-key missions.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    bench.run,
    planning.init,
    planning.passes,
    planning.weather,
    planning.plan,
    planning.show,
    research.evaluate,
    research.train,
    research.bb84,
    research.paper,
    edge.controller,
    edge.keygen,
    edge.upload,
    edge.status,
    edge.bridge,
    bench.hil,
    bench.campaign,
    bench.replay,
):
    app.command()(command)


def main() -> None:
    """Exit 0 on success, 1 on a failed run or verdict, and 2 on bad input."""
    usual = warnings.formatwarning
    warnings.formatwarning = lambda message, category, *rest, **more: (
        f"warning: {message}\n"
        if category is SatlockWarning
        else usual(message, category, *rest, **more)
    )
    if isinstance(sys.stdout, io.TextIOWrapper):  # an ASCII terminal must not cost the result
        sys.stdout.reconfigure(errors="backslashreplace")
    # Unwinding, unlike dying at once, stops any child process and removes temporary files.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        app(prog_name="satlock")
    except SatlockError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        place = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        print(f"error: {place}{error.strerror or error}", file=sys.stderr)
        sys.exit(2 if error.filename else 1)
