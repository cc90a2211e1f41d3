"""Stepping in on a running controller. Each function returns what was done, in words."""

import warnings
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from satlock.api.remote import status
from satlock_core.errors import InputError, SatlockWarning
from satlock_core.files.settings import explain
from satlock_core.times import LAST_MS, iso, to_ms
from satlock_core.wire.client import Connection, request
from satlock_core.wire.keys import read_credentials
from satlock_core.wire.messages import Acknowledge, Cancel, Done, Outage, Ruling, Status

Key = str | Path | None
Moment = datetime | str | None
_LISTED_NOTICES = 100  # a status has only the oldest


def cancel(plan_id: str, to: str, *, key: Key = None) -> str:
    """Withdraw a waiting plan, or stop the running one after its slot. Pools stay as they are."""
    return _ask(to, key, Cancel, plan=plan_id)


def outage(
    name: str,
    to: str,
    *,
    key: Key = None,
    start: Moment = None,
    end: Moment = None,
    clear: bool = False,
) -> str:
    """Take a station or a satellite out of service, by default from now until it is cleared.

    `start` and `end` need a time zone, and `clear` puts it back into service at once. Return what
    was done, in words.
    """
    if clear and (start or end):
        raise InputError("--clear puts it back into service at once, and takes no times")
    start_ms, end_ms = _time_ms("start", start, 0), _time_ms("end", end, LAST_MS)
    if end_ms <= start_ms:
        raise InputError("an outage's end must come after its start")
    if not clear:
        _check_outage(status(to, key=key), name, start_ms, end_ms)
    return _ask(to, key, Outage, name=name, start_ms=start_ms, end_ms=0 if clear else end_ms)


def acknowledge(
    to: str, *, key: Key = None, numbers: Sequence[int] = (), clock: bool = False
) -> str:
    """Clear the notices with these `numbers`, or by default all, and return what was done.

    `clock` states that the clock is now right, which voids slots that were decided for later times.
    """
    if numbers:
        _check_waiting(status(to, key=key), numbers)
    return _ask(to, key, Acknowledge, numbers=tuple(numbers), clock=clock)


def accept_report(
    number: int, to: str, *, key: Key = None, secret_bits: int | None = None, note: str = ""
) -> str:
    """Count a held report, as it stands or with corrected `secret_bits`."""
    return _ask(to, key, Ruling, number=number, action="accept", secret_bits=secret_bits, note=note)


def reject_report(number: int, to: str, *, key: Key = None, note: str = "") -> str:
    """Leave a held report uncounted, or take back one that was accepted."""
    return _ask(to, key, Ruling, number=number, action="reject", note=note)


def _check_outage(found: Status, name: str, start_ms: int, end_ms: int) -> None:
    """Refuse an outage that is already over, and warn if it cuts an earlier one short.

    On the wire an end that is past means back in service, and any outage replaces the last.
    """
    if end_ms <= found.time_ms:
        raise InputError(
            f"the end, {iso(end_ms)}, is past: the controller's time is {iso(found.time_ms)}; "
            f"give a later one, or put {name} back into service with --clear"
        )
    for old in found.outages:
        sooner = max(old.start_ms, found.time_ms) < start_ms
        if old.name == name and (sooner or old.end_ms > end_ms):
            warnings.warn(
                f"{name} has one outage at a time, so this replaces the one that it had, "
                "and it is in service again outside the new times",
                SatlockWarning,
                stacklevel=4,
            )


def _check_waiting(found: Status, numbers: Sequence[int]) -> None:
    """Raise InputError if a number is not that of a notice which waits for an operator."""
    waiting = [notice.number for notice in found.unacknowledged]
    for number in numbers:
        perhaps_unlisted = len(waiting) >= _LISTED_NOTICES and number > waiting[-1]
        if number not in waiting and not perhaps_unlisted:
            raise InputError(
                f"no notice {number} is waiting, so none was acknowledged; "
                "`satlock status` lists those that are"
            )


def _ask(
    to: str, key: Key, kind: type[Cancel | Outage | Acknowledge | Ruling], **fields: Any
) -> str:
    """Send one request with these fields, and return what the controller says it did."""
    try:
        message = kind(**fields)
    except ValidationError as error:
        raise InputError(explain(error)) from None
    with Connection(to, read_credentials(key)) as wire:
        return request(wire, message, Done).detail


def _time_ms(name: str, moment: Moment, default: int) -> int:
    if moment is None:
        return default
    try:
        parsed = datetime.fromisoformat(moment) if isinstance(moment, str) else moment
        if parsed.tzinfo:
            return to_ms(parsed)
    except ValueError:
        pass
    raise InputError(
        f"the {name} {str(moment)!r} needs a date, a time and a zone, like 2026-09-21T18:00Z"
    )
