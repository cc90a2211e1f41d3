"""How a spool stands, in the words that both `satlock status` and the console use."""

from satlock.results.formatting import duration
from satlock_core.times import iso
from satlock_core.wire.messages import SpooledRequest, SpoolState

_CLOCK_SLACK_MS = 5000


def age_in_words(spool: SpoolState) -> str:
    """Return how old a spool's data is, and how many of its files were of no use."""
    words = f"the data is {duration(spool.age_ms)} old, from {_second(spool.written_ms)}"
    if spool.age_ms < -_CLOCK_SLACK_MS:
        words = (
            f"the data's age is unknown: it is dated {_second(spool.written_ms)}, so the "
            "controller's clock is ahead of this machine's"
        )
    unusable = ", ".join(f"{count} {why}" for why, count in spool.unusable_files.items())
    return f"{words}; files passed over: {unusable}" if unusable else words


def request_in_words(one: SpooledRequest) -> str:
    """Return what a request was, with its answer or with how much of it has arrived."""
    outcome = one.detail
    if one.state == "unanswered":
        outcome = f"{one.arrived_parts} of its {one.parts} files are known to have arrived"
        if one.arrived_parts in (0, one.parts):
            outcome = (
                "it has arrived, and waits" if one.arrived_parts else "not known to have arrived"
            )
    return f"{one.what} (request {one.id} of {_second(one.written_ms)}): {outcome}"


def _second(time_ms: int) -> str:
    return iso(time_ms // 1000 * 1000)
