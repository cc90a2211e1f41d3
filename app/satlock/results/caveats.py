"""The sentences that keep a figure from being misread, which plans, runs and evaluations share."""

from typing import Any

from satlock.results.formatting import percent

ENOUGH_SKIES = 30
SEE_PASSES = (
    "`satlock passes` lists the passes, and why any gives no key, "
    "such as daylight or a sunlit satellite."
)


def few_skies(count: int, flag: str) -> list[str]:
    """Return advice if so few skies say little of the odds. The `flag` asks for more."""
    advice = f"The skies are too few to trust a range or a chance; for more, add {flag} 100."
    return [advice] if count < ENOUGH_SKIES else []


def no_key(summary: dict[str, Any]) -> list[str]:
    """Return where to look for the cause, if a run or an evaluation had no key to win."""
    words = "No schedule could have delivered any key, for cloud or for want of usable passes."
    return [f"{words} {SEE_PASSES}"] if summary["bound_bits"] < 1 else []


def best_schedule(summary: dict[str, Any]) -> str:
    """Return what the best schedule of a run or an evaluation is, with the solver's gap."""
    best, bound = summary["objective_hindsight"], summary["objective_bound"]
    words = (
        f"The best schedule is the best that the solver found for the "
        f"{summary['objective_measure']}, knowing the true sky in advance."
    )
    if bound - best <= 1:  # a run's bound is rounded up to a whole bit
        return words
    return f"{words} It is {percent(1 - best / bound)} below the bound, so a policy may beat it."
