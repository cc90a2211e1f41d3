"""A station's record of who holds its terminals. It has no socket and no clock."""

from collections.abc import Iterable
from typing import NamedTuple, TypedDict

from satlock_core import limits
from satlock_core.contacts.spans import Span, Spans, between, common, covered, without
from satlock_core.times import LAST_MS
from satlock_core.wire.messages import Claim, Grant


class Reservation(NamedTuple):
    satellite: str
    station: str
    start_ms: int
    end_ms: int

    @property
    def span(self) -> Span:
        return self.start_ms, self.end_ms


class Holdings(TypedDict):
    """All that a keeper must remember, by satellite, in a form that JSON can hold."""

    held: dict[str, Spans]
    numbers: dict[str, int]
    until_ms: dict[str, int]
    """The time up to which the satellite's own claims have said what it wants."""


class GrantKeeper:
    """A keeper answers claims on one station. Only its own later claim costs a satellite time."""

    def __init__(self, station: str, terminals: int, saved: Holdings | None = None) -> None:
        self._station, self.terminals = station, terminals
        saved = saved or Holdings(held={}, numbers={}, until_ms={})
        self._held, self._numbers = dict(saved["held"]), dict(saved["numbers"])
        self._until_ms = dict(saved["until_ms"])

    def holdings(self, now_ms: int) -> Holdings:
        """Return what another keeper needs in order to take over from now on."""
        held = {name: between(own, now_ms, LAST_MS) for name, own in self._held.items()}
        return Holdings(held=held, numbers=dict(self._numbers), until_ms=dict(self._until_ms))

    def reserve(self, reservations: Iterable[Reservation], now_ms: int = 0) -> None:
        """Give each satellite its reserved time, as far as that is free and beyond its claims.

        So a reservation may come any number of times, and from plans that disagree.
        """
        for name, station, start_ms, end_ms in reservations:
            start_ms = max(start_ms, now_ms, self._until_ms.get(name, 0))
            if station == self._station and start_ms < end_ms:
                free = without([(start_ms, end_ms)], self._taken(name, start_ms, end_ms))
                own = between(self._held.get(name, ()), now_ms, LAST_MS)
                self._held[name] = covered(own + free)

    def answer(self, claim: Claim, now_ms: int, closed: Spans = ()) -> Grant | None:
        """Return the grant for a claim, or None if a later claim has overtaken it.

        Nothing is granted while the station is `closed`. Time there that the satellite already
        holds goes to no other, since it may never hear this answer.
        """
        name, until_ms = claim.satellite, claim.until_ms
        if claim.number < self._numbers.get(name, 0):
            return None
        brought = getattr(claim, "reserved", ())  # a station's own software may build the claim
        self.reserve(
            (Reservation(r.satellite, self._station, r.start_ms, r.end_ms) for r in brought), now_ms
        )
        own, taken = self._held.get(name, ()), self._taken(name, now_ms, until_ms)
        taken = covered(taken + between(closed, now_ms, until_ms))
        wanted = between(claim.wanted, now_ms, until_ms)
        granted = covered(common(wanted, own) + without(wanted, taken))
        self._numbers[name] = claim.number
        self._until_ms[name] = max(until_ms, self._until_ms.get(name, 0))
        self._held[name] = covered(granted + between(own, max(now_ms, until_ms), LAST_MS))
        return Grant(
            satellite=name,
            station=self._station,
            number=claim.number,
            granted=without(granted, closed)[: limits.CLAIM_SPANS],
            taken=taken[: limits.CLAIM_SPANS],
        )

    def _taken(self, asking: str, start_ms: int, end_ms: int) -> Spans:
        others = (span for name, spans in self._held.items() if name != asking for span in spans)
        return covered(between(others, start_ms, end_ms), self.terminals)
