"""What `run` and `hil` return."""

from pathlib import Path

from satlock.harness.trial import Trial
from satlock.results.folders import run_files
from satlock.results.run_record import RunRecord
from satlock_core.files.protection import (
    check_outputs,
)
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.scoring import payoffs, score
from satlock_core.plan.plan import Plan
from satlock_hil.bench import Flight


class Run(RunRecord):
    def save(self, folder: str | Path) -> None:
        """Write run.json, trace.jsonl, report.html and the report's tables as CSV."""
        from satlock.results.reports.run_report import write_run  # slow to import

        check_outputs(run_files(folder))
        write_run(self, Path(folder))


def record_of(trial: Trial, flight: Flight, plan: Plan | None) -> Run:
    mission, sky = trial.truth.mission, trial.truth.sky
    opening, worth = Accounts.of(mission, flight.opening.pools), payoffs(mission, sky)
    scored = score(mission, worth, flight.chosen, flight.pairings, opening)
    return Run(trial, flight, plan, opening, worth, scored, trial.ground.hindsight(sky, opening))
