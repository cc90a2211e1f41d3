"""The files that each result writes, so that they can be checked before the work starts."""

from pathlib import Path

SATELLITE_FOLDERS = "satellite-[0-9][0-9][0-9][0-9][0-9]"
"""The state folders of controllers on board. A satellite's name might not suit a file system."""

_RUN_TABLES = "demands", "contacts", "left_out", "losses", "pools", "pairings", "stocks"


def run_files(folder: str | Path) -> list[Path]:
    names = "run.json", "report.html", *(f"{table}.csv" for table in _RUN_TABLES)
    return [Path(folder, name) for name in names]


def evaluation_files(folder: str | Path) -> list[Path]:
    names = "evaluation.json", "report.html", "policies.csv", "demands.csv"
    return [Path(folder, name) for name in names]
