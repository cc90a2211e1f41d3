"""Stepping in on running controllers. Each function returns what was done, in words."""

import warnings
from collections.abc import Sequence
from datetime import datetime
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ValidationError

from satlock.api.remote import Fleet, Key, OutageReply, Remote, Skipped, require_answers
from satlock_core.contacts.outage_spans import lifted
from satlock_core.errors import InputError, SatlockWarning
from satlock_core.files.settings import explain
from satlock_core.times import LAST_MS, iso, now_ms, to_ms
from satlock_core.wire.addresses import Addresses
from satlock_core.wire.capabilities import Capabilities
from satlock_core.wire.client import request
from satlock_core.wire.messages import (
    Acknowledge,
    Cancel,
    LedgerPage,
    LedgerRequest,
    Message,
    Outage,
    PlanSummary,
    Refused,
    Retire,
    Ruling,
    Status,
)

R = TypeVar("R", bound=BaseModel)
Moment = datetime | str | None
_LISTED_NOTICES = 100  # a status has only the oldest
_NO_NOTICE = 0  # since no number at all would mean every notice


def cancel(plan_id: str, to: Addresses, *, key: Key = None) -> str:
    """Withdraw a waiting plan, or stop the running one after its slot. Pools stay as they are.

    Each satellite's part of a plan has its own id. Among several controllers, the id of any part
    cancels them all.
    """
    message, fleet = checked(Cancel, plan=plan_id), Fleet(to, key)
    if fleet.is_one:
        return fleet.order(lambda remote: remote.obey(message))
    plans, failures = fleet.each(_plans)
    held = [plan for own in plans.values() for plan in own]
    start = plan_id.lower()
    meant = {_whole_plan(plan) for plan in held if plan.id.startswith(start[: len(plan.id)])}
    if not meant:
        require_answers(failures)
    if len(meant) != 1:
        names = ", ".join(dict.fromkeys(plan.id for plan in held)) or "none"
        raise InputError(f"{plan_id!r} does not name one plan; the controllers hold {names}")

    def cancel_part(remote: Remote) -> str:
        if remote in failures:
            raise failures[remote]
        parts = [plan.id for plan in plans[remote] if _whole_plan(plan) in meant]
        if not parts:
            raise Skipped("it holds no part of that plan")
        return ", ".join(remote.obey(Cancel(plan=part)) for part in parts)

    return fleet.order(cancel_part)


def outage(
    name: str,
    to: Addresses,
    *,
    key: Key = None,
    start: Moment = None,
    end: Moment = None,
    clear: bool = False,
    add: bool = False,
) -> str:
    """Take a station or a satellite out of service, by default from now until it is cleared.

    `start` and `end` need a time zone. The outage replaces all others of that name unless `add` is
    set, and `clear` ends them all at once. Every controller that knows the name is told, whether or
    not the others answer. An address may also be that of the station's own process.
    It warns if a mount that may have a contact in the outage could not be told.
    """
    if clear and add:
        raise InputError("--clear ends every outage of that name, so it cannot go with --add")
    if clear and (start or end):
        raise InputError("--clear puts it back into service at once, and takes no times")
    start_ms, end_ms = _time_ms("start", start, 0), _time_ms("end", end, LAST_MS)
    if end_ms <= start_ms:
        raise InputError("an outage's end must come after its start")
    message = checked(Outage, name=name, start_ms=start_ms, end_ms=0 if clear else end_ms, add=add)
    fleet = Fleet(to, key)

    def tell(remote: Remote) -> str:
        if clear:
            if not fleet.is_one:
                _status_unless_station(remote)  # for its satellite's name
            return _obey_if_known(remote, message, fleet)
        _check_outage(found := _status_unless_station(remote), message)
        reply = _obey_if_known(remote, message, fleet)
        if found and lifted(found.outages, message, found.time_ms):
            _warn(
                f"without --add this replaces the outages that {name} had, "
                "and it is in service again outside the new times"
            )
        if isinstance(reply, OutageReply):
            reply.at_station = found is None
            for station in reply.untold:
                _warn(
                    f"THE MOUNT AT {station} WAS NOT TOLD by {remote.name}, and may follow a "
                    "contact in this outage; stop it by hand, and lock it out"
                )
        return reply

    return fleet.order(tell)


def retire(station: str, to: Addresses, *, key: Key = None) -> str:
    """Declare that a station's mount has no bridge any more, so that its silence costs it no work.

    Give the address that the bridge had: the station's own process, or else the controllers.
    """
    message, fleet = checked(Retire, station=station), Fleet(to, key)

    def tell(remote: Remote) -> str:
        if (found := _status_unless_station(remote)) and not Capabilities.of(found).guards_stations:
            raise InputError("this controller's release forgets a bridge when it is restarted")
        return _obey_if_known(remote, message, fleet)

    return fleet.order(tell)


def acknowledge(
    to: Addresses,
    *,
    key: Key = None,
    numbers: Sequence[int] = (),
    clock: bool = False,
    satellite: str | None = None,
) -> str:
    """Clear the notices with these `numbers`, or by default all, and return what was done.

    `clock` states that the clock is now right, which voids slots that were decided for later times.
    A number holds only at its own controller, and `satellite` picks the one that is on board it.
    Through a spool, "all" means those in the last status, so that no notice is cleared unseen.
    """
    message, fleet = checked(Acknowledge, numbers=tuple(numbers), clock=clock), Fleet(to, key)

    def clear(remote: Remote) -> str:
        if remote.spool:
            return remote.obey(_of_notices_seen(message, remote.status_if_any()))
        if numbers:
            _check_waiting(remote.status(), numbers)
        elif not fleet.is_one:
            remote.status()  # for its satellite's name
        return remote.obey(message)

    if numbers:
        return _giver(fleet, "notices", min(numbers), satellite).run(clear)
    return fleet.order(clear) if satellite is None else fleet.on_board(satellite).run(clear)


def accept_report(
    number: int,
    to: Addresses,
    *,
    key: Key = None,
    secret_bits: int | None = None,
    note: str = "",
    satellite: str | None = None,
) -> str:
    """Count a held report, as it stands or with corrected `secret_bits`.

    A number holds only at its own controller, and `satellite` picks the one that is on board it.
    """
    ruling = checked(Ruling, number=number, action="accept", secret_bits=secret_bits, note=note)
    return _rule(Fleet(to, key), ruling, satellite)


def reject_report(
    number: int, to: Addresses, *, key: Key = None, note: str = "", satellite: str | None = None
) -> str:
    """Leave a held report uncounted, or take back one that was accepted."""
    ruling = checked(Ruling, number=number, action="reject", note=note)
    return _rule(Fleet(to, key), ruling, satellite)


def checked(kind: type[R], **fields: Any) -> R:
    """Return a request with these fields, or raise InputError if the wire cannot carry them."""
    try:
        return kind(**fields)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def _obey_if_known(remote: Remote, message: Message, fleet: Fleet) -> str:
    """Return what was done. Among several, skip one that does not know the message's name."""
    try:
        return remote.obey(message)
    except Refused as refused:
        if refused.reason == "unknown-name" and not fleet.is_one:
            raise Skipped(refused.detail) from None
        raise


def _status_unless_station(remote: Remote) -> Status | None:
    """Return a controller's status, or None for a station's process, which forbids asking.

    A spool has none either, until its first comes down.
    A key that may not read the status may not give orders either, and is refused again.
    """
    try:
        return remote.status_if_any()
    except Refused as refused:
        if refused.reason != "forbidden":
            raise
        return None


def _rule(fleet: Fleet, ruling: Ruling, satellite: str | None) -> str:
    return _giver(fleet, "held", ruling.number, satellite).run(lambda one: one.obey(ruling))


def _giver(
    fleet: Fleet, table: Literal["notices", "held"], number: int, satellite: str | None
) -> Remote:
    """Return the controller that gave a notice or a held report this number.

    Without a `satellite`, only one of them may ever have counted that far. That the number now
    waits at only one is not enough, since someone else may have dealt with the one that was meant.
    """
    if satellite is not None:
        return fleet.on_board(satellite)
    if fleet.is_one:
        return fleet.remotes[0]
    noun = "notice" if table == "notices" else "held report"

    def has_given(remote: Remote) -> bool:
        remote.status()
        return bool(  # a spool does not know what has been numbered since its last status
            remote.spool
            or request(remote, LedgerRequest(table=table, after=(number - 1,)), LedgerPage).rows
        )

    answers, failures = fleet.each(has_given)
    possible = [remote for remote in fleet.remotes if answers.get(remote, True)]
    if not possible:
        raise InputError(f"none of these controllers has a {noun} {number}")
    if failures or len(possible) > 1:
        names = (one.name + " (no answer)" * (one in failures) for one in possible)
        raise InputError(
            f"each controller numbers its own, and {noun} {number} could be that of "
            f"{' or '.join(names)}; add --satellite NAME, or give one address"
        )
    return possible[0]


def _plans(remote: Remote) -> list[PlanSummary]:
    """Return the plans that a controller holds, with those that are on their way in its spool."""
    found = remote.status_if_any()
    held = (found.plan, *found.waiting) if found else ()
    sent = remote.spool.unanswered_plans() if remote.spool else ()
    return list({plan.id: plan for plan in (*held, *sent) if plan}.values())


def _whole_plan(part: PlanSummary) -> tuple[str, int, int, int]:
    """Return what all the satellites' parts of one plan have in common."""
    return part.scenario, part.start_ms, part.end_ms, part.issued_ms


def _check_outage(found: Status | None, new: Outage) -> None:
    """Refuse an outage that is already over, or that the controller's release would mistake.

    On the wire an end that is past means back in service. A station's process has no status, and
    is taken to share this machine's time.
    """
    whose, time_ms = ("controller's ", found.time_ms) if found else ("", now_ms())
    if new.end_ms <= time_ms:
        raise InputError(
            f"the end, {iso(new.end_ms)}, is past: the {whose}time is {iso(time_ms)}; "
            f"give a later one, or put {new.name} back into service with --clear"
        )
    if found is None:
        return
    if not Capabilities.of(found).guards_stations:
        if new.add:
            raise InputError(
                f"this controller's release keeps one outage for {new.name}, and would replace it; "
                "upgrade it, or give one outage that covers all the times without --add"
            )
        _warn(
            "this controller's release leaves a station its contacts with any satellite that "
            "cannot be told, so its mount may still move"
        )


def _warn(text: str) -> None:
    warnings.warn(text, SatlockWarning, stacklevel=5)


def _of_notices_seen(message: Acknowledge, found: Status | None) -> Acknowledge:
    """Return an acknowledgement that will not clear a notice which is given while it travels."""
    if found:
        _check_waiting(found, message.numbers)
    seen = tuple(notice.number for notice in found.unacknowledged) if found else ()
    if not (message.numbers or seen or message.clock):
        words = "no notice has come down through this spool, so this will clear none"
        warnings.warn(words, SatlockWarning, stacklevel=4)
    return message.model_copy(update={"numbers": message.numbers or seen or (_NO_NOTICE,)})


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
