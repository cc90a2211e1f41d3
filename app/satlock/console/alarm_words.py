"""What each alarm means, for an operator who does not have docs/operations.md to hand."""

from satlock_core.wire.messages import Status

_MOST_NAMED = 6
MEANINGS = {
    "clock": "The clock was or is wrong",
    "doubtful-stock": "A key manager's figure is not believed",
    "held-report": "A report was not counted, and waits in `satlock reports`",
    "high-qber": "Too many errors, so the key was discarded and the link rests",
    "ledger": "The disk takes no writes, so no report is acknowledged",
    "low-stock": "Less than a day of key is left",
    "model": "The policy is flown without its model",
    "no-light": "A link that should have given key saw nothing",
    "no-timelines": "A terminal cannot fly contacts",
    "silent-station": "A telescope is not heard, and gets no work",
    "silent-terminal": "A satellite is not heard, and gets no new work",
    "stale-sky": "A sky sensor is not heard",
    "stale-stock": "A key manager is not heard",
    "unconfirmed-pairing": "A satellite has not confirmed a pairing",
}


def alarm_in_words(name: str, status: Status) -> str:
    """Less what the notices say, since the page lists those too."""
    noticed = {notice.detail for notice in status.unacknowledged}
    about = [one for one in status.alarms[name] if one not in noticed]
    if more := about[_MOST_NAMED:]:
        about[_MOST_NAMED:] = [f"and {len(more)} more"]
    return ": ".join(filter(None, (MEANINGS.get(name), ", ".join(about))))
