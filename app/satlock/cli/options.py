"""Arguments and flags that several subcommands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from satlock_core import limits, names

Scenario = Annotated[str, Argument(help="A built-in name or a TOML file.", metavar="SCENARIO")]
Set = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a key of the scenario, like link.receiver_diameter_m=0.8. Repeat for more.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print JSON alone on standard output.")]
Csv = Annotated[bool, Option("--csv", help="Print CSV alone on standard output.")]
Seed = Annotated[int, Option(min=0, help="Fixes the sky, the shot noise and any random faults.")]
Seeds = Annotated[int, Option(min=1, help="How many skies to fly.")]
FirstSeed = Annotated[int, Option(min=0, help="The seed of the first sky.")]
Policy = Annotated[names.Policy, Option(help="Who decides.")]
Weather = Annotated[names.Weather, Option(help="The sky that is flown. The plan never sees it.")]
Model = Annotated[Path | None, Option(help="Your own ONNX model, with its manifest beside it.")]
Onboard = Annotated[bool, Option("--onboard", help="Give each satellite its own controller.")]
Solver = Annotated[names.Solver, Option(help="The integer solver.")]
TimeLimit = Annotated[float, Option("--time-limit", min=0, help="Seconds for each solve.")]
Gap = Annotated[
    float | None,
    Option(
        min=0,
        help="Stop within this share of the bound. "
        "[default: 0.01 for contacts, 0.05 for their supply, 0.001 for slots]",
    ),
]
Replan = Annotated[
    float | None,
    Option("--replan", min=0, metavar="SECONDS", help="Make a new plan this often; 0 for never."),
]
Faults = Annotated[
    str | None, Option(metavar="FILE|random|SEED", help="A TOML file of faults, or draw some.")
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Write the record and the report here.")]
To = Annotated[str, Option(metavar="ADDR", help="The controller, like tcp://127.0.0.1:5555.")]
ToFleet = Annotated[
    str,
    Option(
        metavar="ADDR[,ADDR...]",
        help="The controller, like tcp://127.0.0.1:5555 or spool:DIR, or each satellite's own.",
    ),
]
SpoolBytes = Annotated[
    int | None,
    Option(
        min=limits.SPOOL_FEWEST_FILE_BYTES,
        max=limits.SPOOL_MOST_FILE_BYTES,
        envvar="SATLOCK_SPOOL_BYTES",
        help="The largest file to write to a spool. [default: 65536, or the controller's]",
    ),
]
OnBoard = Annotated[
    str | None, Option(metavar="NAME", help="Of several controllers, the one on this satellite.")
]
Note = Annotated[str, Option(help="The reason, which the ledger keeps.")]
Key = Annotated[
    Path | None, Option(metavar="FILE", help="Your NAME.secret, with controller.key beside it.")
]
Cluster = Annotated[str | None, Option(metavar="ADDR", help="Work on this Dask scheduler.")]
Ptys = Annotated[bool, Option("--ptys", help="Put every device behind a pty and a bridge process.")]
Junit = Annotated[Path | None, Option(metavar="FILE", help="Write the verdict as JUnit XML.")]
