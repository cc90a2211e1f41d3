"""Flying many generated missions on every core, and summing them up."""

import shutil
import time
from collections import Counter
from pathlib import Path

import joblib

from generated.checks import Outcome, check
from generated.features import FEATURES, draw


def fly_missions(seeds: range, folder: Path) -> list[Outcome]:
    """Check each seed's mission, printing progress. The folder keeps the files of those that fail."""
    began_s, outcomes = time.monotonic(), []
    workers = joblib.Parallel(min(joblib.cpu_count(), len(seeds)), return_as="generator_unordered")
    for outcome in workers(joblib.delayed(_fly)(seed, folder / str(seed)) for seed in seeds):
        outcomes.append(outcome)
        print(
            outcome.report
            or f"  {len(outcomes)}/{len(seeds)} after {time.monotonic() - began_s:.0f} s: "
            f"seed {outcome.seed} passed, with {outcome.delivered_bits:,} bits",
            flush=True,
        )
    return sorted(outcomes, key=lambda outcome: outcome.seed)


def _fly(seed: int, folder: Path) -> Outcome:
    outcome = check(draw(seed), folder)
    if not outcome.failures:
        shutil.rmtree(folder)
    return outcome


def summary(outcomes: list[Outcome]) -> str:
    """Return a table of how often each feature was drawn, and how often key was then delivered."""
    drew = Counter(name for one in outcomes for name in one.features)
    delivered = Counter(name for one in outcomes if one.delivered_bits for name in one.features)
    return "\n".join(
        [
            f"  {'feature':<28}{'drawn':>6}{'gave key':>10}",
            *(f"  {name:<28}{drew[name]:>6}{delivered[name]:>10}" for name, *_ in FEATURES),
            f"  {sum(bool(one.delivered_bits) for one in outcomes)} of {len(outcomes)} gave key",
            f"  {sum(one.timed_out for one in outcomes)} had a plan with the status time-limit",
        ]
    )
