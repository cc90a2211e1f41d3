"""An outage set against other spans: the outages that it replaces, and a mount's contacts."""

from collections.abc import Iterable

from satlock_core.contacts.spans import Spans, between, covered, without
from satlock_core.times import LAST_MS
from satlock_core.wire.messages import Contact, Outage
from satlock_core.wire.outages import Outages


def lifted(outages: Iterable[Outage], request: Outage, now_ms: int) -> Spans:
    """Return the time to come that a request would put back into service."""
    own = ((one.start_ms, one.end_ms) for one in outages if one.name == request.name)
    replaced = () if request.add else between(own, now_ms, LAST_MS)
    return without(replaced, between([(request.start_ms, request.end_ms)], now_ms, LAST_MS))


def cuts_short(outages: Outages, request: Outage, now_ms: int) -> bool:
    """Return whether a request would end or shorten the time out of service that has begun."""
    own = covered((one.start_ms, one.end_ms) for one in outages if one.name == request.name)
    freed = lifted(outages, request, now_ms)
    return any(between(freed, start, end) for start, end in own if start <= now_ms < end)


def with_contacts(spans: Spans, contacts: Iterable[Contact], now_ms: int) -> Spans:
    """Return the spans that are not over, with those of the contacts."""
    both = (*spans, *((one.start_ms, one.end_ms) for one in contacts))
    return covered(span for span in both if span[1] > now_ms)


def overlaps(request: Outage, spans: Spans, now_ms: int) -> bool:
    """Return whether any of the spans has a moment to come in an outage."""
    return bool(between(spans, max(now_ms, request.start_ms), request.end_ms))
