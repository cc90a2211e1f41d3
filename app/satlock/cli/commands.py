"""The table of subcommands, grouped by job as `--help` lists them."""

from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from satlock.cli import conform, deployment, operating, planning, research, stations, testing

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
        stations.station,
        stations.bridge,
    ),
    "Operate it": (
        operating.upload,
        operating.status,
        operating.console,
        operating.cancel,
        operating.outage,
        operating.retire,
        operating.acknowledge,
        operating.reports,
        operating.reconcile,
        operating.ledger,
        operating.backup,
    ),
    "Test it": (testing.run, testing.hil, conform.conform, testing.campaign, testing.replay),
    "Study policies": (research.evaluate, research.train, research.bb84, research.paper),
}


class _GroupedByJob(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """List the commands under a heading for each job, with every summary whole."""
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
    cls=_GroupedByJob,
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
