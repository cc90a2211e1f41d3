"""The result that `run` and `hil` return, chosen by the mission's unit."""

from abc import abstractmethod
from pathlib import Path

from satlock.flights.trial import Trial
from satlock.interrupts import interruptible
from satlock.results.contacts.run_record import ContactRecord
from satlock.results.folders import remove_earlier_report, run_files
from satlock.results.run_record import RunRecord
from satlock.results.slots.run_record import SlotRecord
from satlock_core.files.protection import check_outputs
from satlock_core.mission.accounts import Accounts
from satlock_core.plan.plan import Plan
from satlock_hil.bench import Flight


class Run(RunRecord):
    """A finished flight against the harness, with its verdict, its score and its bound."""

    @interruptible
    def save(self, folder: str | Path) -> None:
        """Write run.json, trace.jsonl, report.html and the report's tables as CSV."""
        check_outputs(run_files(folder))
        remove_earlier_report(folder)
        self._write(Path(folder))

    @abstractmethod
    def _write(self, folder: Path) -> None:
        """Write the files. Reports are slow to import, so each unit imports its own here."""


class _SlotRun(SlotRecord, Run):
    def _write(self, folder: Path) -> None:
        from satlock.results.reports import gantt, run_report

        run_report.write_run(self, folder, "slot_run.html", gantt.of_slots(self))


class _ContactRun(ContactRecord, Run):
    def _write(self, folder: Path) -> None:
        from satlock.results.reports import gantt, run_report

        run_report.write_run(self, folder, "contact_run.html", gantt.of_contacts(self))


_RUNS: dict[str, type[_SlotRun | _ContactRun]] = {"slot": _SlotRun, "contact": _ContactRun}


def record_of(trial: Trial, flight: Flight, plan: Plan | None) -> Run:
    """Score a flight under its true sky, prove the bound for that sky, and return the run."""
    truth = trial.truth
    opening = Accounts.of(truth.mission, flight.opening.pools, stocks=flight.opening.stocks)
    scored = truth.score(flight.chosen, flight.pairings, opening)
    best = trial.ground.hindsight(truth.sky, opening, trial.seed)
    return _RUNS[truth.mission.unit](trial, flight, plan, opening, scored, best)
