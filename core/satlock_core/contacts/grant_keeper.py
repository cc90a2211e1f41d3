"""A station's record of who holds its terminals. It has no socket and no clock."""

from collections.abc import Iterable

from satlock_core.contacts.reservations import Reservation
from satlock_core.contacts.spans import Spans, between, common, covered, without
from satlock_core.times import LAST_MS
from satlock_core.wire.messages import Claim, Grant


class GrantKeeper:
    """A keeper answers claims on one station. Only its own later claim costs a satellite time."""

    def __init__(self, station: str, terminals: int) -> None:
        self._station, self._terminals = station, terminals
        self._held: dict[str, Spans] = {}
        self._numbers: dict[str, int] = {}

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
