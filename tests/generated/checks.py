"""Flying one generated mission, and checking all that must hold for any mission.

1. Without faults the verdict passes with nothing skipped, and evaluation chooses, pairs and
   delivers as the daemon does.
2. With random faults, and any spool, the verdict passes.
3. No policy beats the bound or breaks a rule.
4. A real daemon's ledger replays as it was decided.
"""

import collections
import contextlib
import itertools
import shlex
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import satlock
from generated.draft import Draft
from generated.in_memory import run_in_memory
from generated.solving_once import solving_once
from satlock_core.contacts.scoring import broken_contact_rules
from satlock_core.mission.scoring import broken_rules

_EXPECTED_WARNINGS = (
    "live relay needs two downlinks",
    "taken as always clear",
    "may be too clear",
    "nothing passes between",
    "has set this orbit's local time",
)
_RUN_ONLY = "policy", "seed", "faults", "out", "ptys", "spool", "carrier_faults"
_AS_EVALUATED = {"faults": None, "spool": False, "carrier_faults": 0}
_DUST = 1e-6

Fail = Callable[[str], None]


@dataclass
class Outcome:
    seed: int
    features: list[str]
    failures: list[str] = field(default_factory=list)
    delivered_bits: int = 0
    """What the ledger gained in the flight without faults."""
    timed_out: bool = False
    """Whether a plan had the status `time-limit`, so that the seed may give another next time."""
    report: str = ""
    """The failures, the scenario and the commands that fly it again, if anything failed."""


def check(draft: Draft, folder: Path) -> Outcome:
    """Write a mission into the folder and fly it. An exception or a strange warning fails it too."""
    outcome = Outcome(draft.seed, draft.features)
    options = {k: folder / v if isinstance(v, Path) else v for k, v in draft.options.items()}
    with warnings.catch_warnings(record=True) as warned, solving_once() as plans:
        warnings.simplefilter("always")
        path = draft.write(folder)
        with _noting(outcome, "without faults") as fail:
            run = _run(path, options | _AS_EVALUATED, fail)
            outcome.delivered_bits = sum(run.demand_bits)
            for name, reasons in run.verdict.skipped.items():
                fail(f"the verdict skips {name}: {reasons[0]}")
            # What else is listed must not change a policy's flight, so it is flown both ways.
            for name, policies in ("alone", [options["policy"]]), ("with all policies", []):
                with _noting(outcome, f"evaluated {name}") as fail:
                    _evaluate(path, policies, options, run, fail)
        with _noting(outcome, "with faults") as fail:
            _run(path, options, fail)
    outcome.timed_out = any(plan.certificate.status == "time-limit" for plan in plans.values())
    for text in dict.fromkeys(f"{one.category.__name__}: {one.message}" for one in warned):
        if not any(words in text for words in _EXPECTED_WARNINGS):
            outcome.failures.append(text)
    if outcome.failures:
        outcome.report = _report(outcome, path, options)
    return outcome


@contextlib.contextmanager
def _noting(outcome: Outcome, flight: str) -> Iterator[Fail]:
    """Yield a function that notes a failure of this flight, and note an exception likewise."""

    def fail(what: str) -> None:
        outcome.failures.append(f"{flight}: {what}")

    try:
        yield fail
    except Exception:
        fail(traceback.format_exc(limit=-6))


def _run(path: Path, options: dict[str, Any], fail: Fail) -> satlock.Run:
    """Fly the daemon: as real processes if the run keeps a folder, and otherwise in memory."""
    real = "out" in options
    run = (satlock.run if real else run_in_memory)(path, **options)
    for name, lines in run.verdict.failures.items():
        if lines:
            fail(f"the verdict fails {name}: {lines[0]}")
    if real and (difference := satlock.replay(options["out"]).difference):
        fail(f"the replay differs: {difference}")
    _check_bound("the daemon", "bits", run.score.total_bits, run.best.bound_bits, fail)
    _check_bound("the daemon", "objective", run.score.objective, run.best.objective_bound, fail)
    return run


def _evaluate(
    path: Path, policies: list[str], options: dict[str, Any], run: satlock.Run, fail: Fail
) -> None:
    """Evaluate the run's sky, and check each policy.

    An evaluation keeps only scores, so its choices are read from its calls to the scorer.
    """
    shared = {key: value for key, value in options.items() if key not in _RUN_ONLY}
    truth = type(run.trial.truth)
    with mock.patch.object(truth, "score", autospec=True, side_effect=truth.score) as scorer:
        evaluation = satlock.evaluate(path, policies, seeds=1, first_seed=options["seed"], **shared)
    bound = evaluation.bound
    for (policy, results), call in zip(
        evaluation.policies.items(), scorer.call_args_list, strict=True
    ):
        _, chosen, pairings, *_ = call.args
        for broken in _broken_rules(run.mission, chosen)[:1]:
            fail(f"{policy} breaks a rule: {broken}")
        _check_bound(policy, "bits", results.bits[0], bound.bits[0], fail)
        _check_bound(policy, "objective", results.objective[0], bound.objective[0], fail)
        if policy == options["policy"]:
            _compare("choices", run.flight.chosen.tolist(), chosen.tolist(), fail)
            _compare("pairings", sorted(run.flight.pairings), sorted(pairings), fail)
            delivered = run.score.accounts.delivered.tolist(), results.demand_bits[0].tolist()
            _compare("bits by demand", *delivered, fail)


def _broken_rules(mission: Any, chosen: Any) -> list[str]:
    if mission.unit == "contact":
        return broken_contact_rules(mission, chosen)
    by_slot = collections.defaultdict(list)
    for option in chosen.tolist():
        by_slot[int(mission.options.slot[option])].append(option)
    return [one for slot, own in by_slot.items() for one in broken_rules(mission, slot, own)]


def _check_bound(who: str, what: str, figure: float, bound: float, fail: Fail) -> None:
    if not figure <= bound + _DUST * max(1, bound):
        fail(f"{who} beats the bound in {what}: {figure:,.3f} against {bound:,.3f}")


def _compare(what: str, flown: list[Any], evaluated: list[Any], fail: Fail) -> None:
    for index, (ours, theirs) in enumerate(itertools.zip_longest(flown, evaluated)):
        if ours != theirs:
            fail(f"the {what} differ at {index}: the daemon has {ours}, and evaluation {theirs}")
            return


def _report(outcome: Outcome, path: Path, options: dict[str, Any]) -> str:
    command = ["satlock", "run", str(path)]
    for key, value in options.items():
        command += [
            f"--{key.removesuffix('_s').replace('_', '-')}",
            *([] if value is True else [str(value)]),
        ]
    return "\n".join(
        [
            f"Generated mission {outcome.seed} failed.",
            *(f"- {failure}" for failure in outcome.failures),
            *(["A plan has the status time-limit, and may differ next time."] * outcome.timed_out),
            f"Its features: {', '.join(outcome.features)}.",
            f"\n{path.read_text(encoding='utf-8')}",
            "Check it again, or fly it with real processes (drop --faults for none):",
            f'  make soak ARGS="generated --first-seed {outcome.seed} --missions 1"',
            f"  {shlex.join(command)}",
        ]
    )
