"""A station's record of who holds its terminals. It has no socket and no clock."""

from collections.abc import Iterable
from typing import NamedTuple, TypedDict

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
    """All that a keeper must remember, in a form that JSON can hold. Both are by satellite."""

    held: dict[str, Spans]
    numbers: dict[str, int]


class GrantKeeper:
    """A keeper answers claims on one station. Only its own later claim costs a satellite time."""

    def __init__(self, station: str, terminals: int, saved: Holdings | None = None) -> None:
        self._station, self._terminals = station, terminals
        self._held: dict[str, Spans] = dict(saved["held"]) if saved else {}
        self._numbers: dict[str, int] = dict(saved["numbers"]) if saved else {}

    def holdings(self, now_ms: int) -> Holdings:
        """Return what another keeper needs in order to take over from now on."""
        held = {name: covered(between(own, now_ms, LAST_MS)) for name, own in self._held.items()}
        return Holdings(held=held, numbers=dict(self._numbers))

    def reserve(self, reservations: Iterable[Reservation]) -> None:
        for satellite, station, start_ms, end_ms in reservations:
            if station == self._station:
                self._held[satellite] = (*self._held.get(satellite, ()), (start_ms, end_ms))

    def answer(self, claim: Claim, now_ms: int) -> Grant | None:
        """Return the grant for a claim, or None if a later claim has overtaken it."""
        name, until_ms = claim.satellite, claim.until_ms
        if claim.number < self._numbers.get(name, 0):
            return None
        own, taken = self._held.get(name, ()), self._taken(name, now_ms, until_ms)
        wanted = between(claim.wanted, now_ms, until_ms)
        granted = covered(common(wanted, own) + without(wanted, taken))
        self._numbers[name] = claim.number
        self._held[name] = granted + between(own, max(now_ms, until_ms), LAST_MS)
        return Grant(
            satellite=name, station=self._station, number=claim.number, granted=granted, taken=taken
        )

    def _taken(self, asking: str, start_ms: int, end_ms: int) -> Spans:
        others = (span for name, spans in self._held.items() if name != asking for span in spans)
        return covered(between(others, start_ms, end_ms), self._terminals)
