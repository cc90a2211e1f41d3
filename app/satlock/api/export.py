"""Exporting a plan for its stations."""

from functools import partial
from pathlib import Path

from satlock.arguments import check_choice, check_range
from satlock.results.exports import ical, pass_list, tracks
from satlock.results.exports.bookings import bookings
from satlock_core.errors import InputError, suggest
from satlock_core.files.protection import FileKind
from satlock_core.files.writing import write_output
from satlock_core.names import ExportFormat
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_file import load_plan


def export(
    plan: Plan | str | Path,
    format: ExportFormat = "csv",
    *,
    station: str | None = None,
    step_s: float = 1.0,
    out: str | Path | None = None,
) -> str:
    """Return a plan's pass list (`csv`), calendar (`ics`) or pointing angles (`track`) as text.

    It covers one `station`, or by default all of them. A track has a point every `step_s`. With
    `out`, the text is also written to that file.
    """
    check_choice("format", format, ExportFormat)
    check_range("step_s", step_s, 0.01, 3600)
    plan = plan if isinstance(plan, Plan) else load_plan(plan)
    if station is not None and station not in plan.mission.stations:
        raise InputError(f"unknown station {station!r}; {suggest(station, plan.mission.stations)}")
    writer, name, suffix, opening = {
        "csv": (partial(pass_list.pass_list), "pass list", ".csv", pass_list.OPENING),
        "ics": (partial(ical.calendar), "calendar", ".ics", ical.OPENING),
        "track": (
            partial(tracks.tracks, step_ms=round(step_s * 1000)),
            "track file",
            ".csv",
            tracks.OPENING,
        ),
    }[format]
    text = writer(plan, [one for one in bookings(plan) if station in (None, one.station)])
    if out is not None:
        kind = FileKind(name, suffix, lambda start: start.startswith(opening.encode()))
        write_output(Path(out), text.encode(), kind)
    return text
