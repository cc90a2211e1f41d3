"""What an operator's outages mean, which is the same at a controller and at a station."""

from collections.abc import Iterable

from satlock_core import limits
from satlock_core.files.reserve import Reserve
from satlock_core.times import LAST_MS, iso
from satlock_core.wire.messages import Contact, Outage, Refused

Outages = tuple[Outage, ...]
NO_BRIDGE = "its bridge is not heard"
"""The trouble by which a station's process says that nothing it sends can reach the mount."""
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


def with_reserved(saved: Iterable[Outage], reserve: Reserve) -> Outages:
    """Return the saved outages, with those that came while the disk was full."""
    return tuple(dict.fromkeys((*saved, *_reserved(reserve))))


def release_reserved(reserve: Reserve, name: str) -> None:
    """Take a name's outages out of the reserve, since all that stand have now been saved."""
    reserve.try_to_keep("outages", [row for row in reserve.get("outages") if row[0] != name])


def not_durable(request: Outage, cause: object, reserve: Reserve, now_ms: int) -> Refused:
    """Put an outage that the disk would not take in the reserve, and return its refusal."""
    waiting = added(_reserved(reserve), request, now_ms)
    rows = [[one.name, one.start_ms, one.end_ms] for one in waiting]
    restart = "will keep" if reserve.try_to_keep("outages", rows) else "would FORGET"
    return Refused(
        "not-durable",
        f"cannot write ({cause}); the outage of {request.name} is obeyed beside any others, and a "
        f"restart {restart} it; give it again when there is room",
    )


def _reserved(reserve: Reserve) -> list[Outage]:
    rows = reserve.get("outages")
    return [Outage(name=name, start_ms=start, end_ms=end) for name, start, end in rows]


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


def retired_in_words(name: str, outages: Iterable[Outage], now_ms: int) -> str:
    """Return what follows once a station's bridge is retired."""
    if standing := [one for one in outages if one.name == name and one.end_ms > now_ms]:
        out = in_words(name, standing, now_ms)
        return f"{name} needs no bridge, until one is heard again; but {out}"
    return f"{name} gets work with no bridge, until one is heard again"
