"""The files that each result writes, so that they can be checked before the work starts."""

from pathlib import Path

SATELLITE_FOLDERS = "satellite-[0-9][0-9][0-9][0-9][0-9]"
"""The state folders of controllers on board. A satellite's name might not suit a file system."""

_RUN_TABLES = "demands", "contacts", "left_out", "losses", "pools", "pairings", "stocks"


def run_files(folder: str | Path) -> list[Path]:
    names = "run.json", "report.html", *(f"{table}.csv" for table in _RUN_TABLES)
    return [Path(folder, name) for name in names]


def remove_earlier_report(folder: str | Path) -> None:
    """Remove a report and the run's tables that it offers, so that none stays beside a new run.

    A file of the same name that the report does not offer is the user's, and is left alone.
    """
    report = Path(folder, "report.html")
    if report.is_file():
        page = report.read_bytes()
        for table in _RUN_TABLES:
            offers = f'download="{table}.csv"', f"{table}.csv (beside this file)"
            if any(offer.encode() in page for offer in offers):
                Path(folder, f"{table}.csv").unlink(missing_ok=True)
        report.unlink()


def evaluation_files(folder: str | Path) -> list[Path]:
    names = "evaluation.json", "report.html", "policies.csv", "demands.csv"
    return [Path(folder, name) for name in names]
