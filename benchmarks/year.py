"""A year of `europe` with rolling plans, against 36 days of it."""

import tempfile

import satlock
from common import Targets, command
from satlock_core.times import DAY_S

_DAYS = 36, 365


def _compare(targets: Targets, *arguments: str) -> dict[str, object]:
    """Time a command on a short window and on a year, and return what it prints for the year."""
    rolling = satlock.load_scenario("europe").changed(plan_span_s=3 * DAY_S, replan_s=DAY_S)
    with tempfile.TemporaryDirectory() as folder:
        command(folder, rolling.changed(duration_s=3 * DAY_S), *arguments)  # compiles the kernels
        (_, short_s, short_mb), (printed, year_s, year_mb) = (
            command(folder, rolling.changed(duration_s=days * DAY_S), *arguments) for days in _DAYS
        )
    print(f"  {short_s:.0f} s and {short_mb:.0f} MB, then {year_s:.0f} s and {year_mb:.0f} MB")
    targets.at_most("times the time", year_s / short_s, 12)
    targets.at_most("peak MB", year_mb, 2000)
    return printed


def year_run(targets: Targets) -> None:
    """`satlock run` on `europe` with rolling plans, for 36 days and for 365"""
    targets.at_least("verdict passed", _compare(targets, "run")["passed"] is True, 1)


def year_evaluate(targets: Targets) -> None:
    """`satlock evaluate` on the same two windows, with one sky and one policy"""
    _compare(targets, "evaluate", "--seeds", "1", "--policy", "coordinated")
