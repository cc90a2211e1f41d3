"""What an operator's outages mean, which is the same at a controller and at a station."""

from collections.abc import Iterable

from satlock_core import limits
from satlock_core.times import LAST_MS, iso
from satlock_core.wire.messages import Contact, Outage, Refused

Outages = tuple[Outage, ...]
_MOST_IN_WORDS = 4


def takes_out(request: Outage, now_ms: int) -> bool:
    """Return whether a request has any time that is still to come. Otherwise it only clears."""
    return request.end_ms > max(now_ms, request.start_ms)


def revised(outages: Iterable[Outage], request: Outage, now_ms: int) -> Outages:
    """Return the outages that follow from a request, less those of its name that are over."""
    kept = [
        one
        for one in outages
        if one.name != request.name or (request.add and takes_out(one, now_ms))
    ]
    new = request.model_copy(update={"add": False})
    if not takes_out(new, now_ms) or new in kept:
        return tuple(kept)
    if sum(one.name == new.name for one in kept) >= limits.OUTAGES_OF_A_NAME:
        raise Refused(
            "too-many-outages",
            f"{new.name} has {limits.OUTAGES_OF_A_NAME} outages already; "
            "give one without --add, which replaces them all",
        )
    return tuple(sorted([*kept, new], key=lambda one: (one.name, one.start_ms, one.end_ms)))


def added(outages: Iterable[Outage], request: Outage, now_ms: int) -> Outages:
    """Return the outages with a request's own, so that nothing is put back into service."""
    return revised(outages, request.model_copy(update={"add": True}), now_ms)


def not_durable(request: Outage, cause: object) -> Refused:
    """Return the refusal of an outage that is obeyed, but that the disk would not take."""
    return Refused(
        "not-durable",
        f"cannot write ({cause}); {request.name} is out of service, but a restart would "
        "forget it, so try again",
    )


def touching(outages: Iterable[Outage], contact: Contact, now_ms: int) -> list[Outage]:
    """Return the outages of either end of a contact that overlap it, and are not over."""
    return [
        one
        for one in outages
        if one.name in (contact.station, contact.satellite)
        and one.start_ms < contact.end_ms
        and one.end_ms > max(contact.start_ms, now_ms)
    ]


def for_mounts(contacts: Iterable[Contact], outages: Outages, now_ms: int) -> tuple[Contact, ...]:
    """Return the contacts as a mount may have them, with no moment in an outage.

    A contact ends as an outage begins. It is left out if that leaves no time to collect in.
    """
    allowed = []
    for contact in contacts:
        end_ms = min((one.start_ms for one in touching(outages, contact, now_ms)), default=None)
        if end_ms is None:
            allowed.append(contact)
        elif end_ms > max(now_ms, contact.start_ms + contact.setup_ms):
            allowed.append(contact.model_copy(update={"end_ms": end_ms}))
    return tuple(allowed)


def in_words(name: str, outages: Iterable[Outage], now_ms: int, soonest: str = "now") -> str:
    """Return when a name is out of service. An outage that has begun is said to be `soonest`."""
    spans = [
        f"from {iso(one.start_ms) if one.start_ms > now_ms else soonest} "
        f"until {'further notice' if one.end_ms == LAST_MS else iso(one.end_ms)}"
        for one in outages
        if one.name == name and one.end_ms > now_ms
    ]
    if len(spans) > _MOST_IN_WORDS + 1:
        spans[_MOST_IN_WORDS:] = [f"at {len(spans) - _MOST_IN_WORDS} later times"]
    return f"{name} is out of service {', and '.join(spans)}" if spans else f"{name} is in service"


def withdrawn_in_words(contacts: int) -> str:
    count = {0: "no contact is", 1: "1 contact is"}.get(contacts, f"{contacts} contacts are")
    return f"{count} withdrawn or cut short"


def told_in_words(who: str, trouble: str) -> str:
    """Return that a timeline is sent, with a warning if the mount has a trouble."""
    warning = f", but its mount is unfit ({trouble}) and may not obey" if trouble else ""
    return f"{who} is sent its timeline now{warning}"
