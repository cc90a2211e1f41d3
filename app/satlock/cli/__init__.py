"""The `satlock` command. Each subcommand parses, calls the API and prints.

Subcommands import what they need when they run, so that `--help` and `status` start at once.
"""

import atexit
import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from satlock.cli import deployment, operating, planning, research, stations, testing
from satlock_core.errors import InputError, SatlockError, SatlockWarning

_OBJECTS_BETWEEN_COLLECTIONS = 20_000
_JOBS: dict[str, tuple[Callable[..., None], ...]] = {
    "Plan a mission": (
        planning.init,
        planning.fetch,
        planning.passes,
        planning.tune,
        planning.weather,
        planning.plan,
        planning.show,
        stations.export,
    ),
    "Install a controller": (
        deployment.controller,
        deployment.warm_up,
        deployment.keygen,
        stations.bridge,
    ),
    "Operate it": (
        operating.upload,
        operating.status,
        operating.console,
        operating.cancel,
        operating.outage,
        operating.acknowledge,
        operating.reports,
        operating.ledger,
    ),
    "Test it": (testing.run, testing.hil, testing.campaign, testing.replay),
    "Study policies": (research.evaluate, research.train, research.bb84, research.paper),
}


class _ByJob(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """Under a heading for each job, with every summary whole."""
        width = max(map(len, self.commands))
        for job, commands in _JOBS.items():
            with formatter.section(job):
                formatter.write_dl(
                    [
                        (
                            one.__name__.replace("_", "-").ljust(width),
                            str(one.__doc__).split("\n")[0],
                        )
                        for one in commands
                    ]
                )


app = typer.Typer(
    cls=_ByJob,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for commands in _JOBS.values():
    for command in commands:
        app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"satlock {version('satlock')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    """Plan, control and test key delivery in satellite quantum-key missions."""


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
    # Loading the libraries makes many objects and little garbage. By default Python would search
    # them for cycles again and again, and once more at the exit: a fifth of a short command's time.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        app(prog_name="satlock")
    except SatlockError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except ModuleNotFoundError as error:
        package = (error.name or "satlock").partition(".")[0]
        if package.startswith("satlock"):
            raise
        print(
            f"error: this command needs {package}, which is not installed; "
            "run it on a full install (`pip install .`)",
            file=sys.stderr,
        )
        sys.exit(1)
    except OSError as error:
        place = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        print(f"error: {place}{error.strerror or error}", file=sys.stderr)
        sys.exit(2 if error.filename else 1)
