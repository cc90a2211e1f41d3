"""The watch for contacts that should have given key, and whose reports never come."""

import contextlib
from typing import NamedTuple

from satlock_controller.service.alarms import Notices
from satlock_controller.service.health import RADIO_PATIENCE_MS, Health
from satlock_controller.storage.database import NotDurable
from satlock_controller.storage.ledger import Ledger
from satlock_controller.storage.orders import Order
from satlock_core.mission.mission import Mission
from satlock_core.times import iso
from satlock_core.wire.alarms import Alarm

_PATIENCE_MS = 900_000  # post-processing takes minutes, and may need the radio all the while
_REVIEW_MS = 10_000
_MOST_AT_ONCE = 10  # each notice is a write, and an old ledger may hold many such contacts


class _Wait(NamedTuple):
    """How long a satellite has been in view since a contact ended, as counted up to a time."""

    in_view_ms: int
    until_ms: int


class UnreportedContacts:
    """A wait adds up from review to review, since a plan knows only its own radio passes."""

    def __init__(self, ledger: Ledger, health: Health, notices: Notices) -> None:
        self._ledger, self._health, self._notices = ledger, health, notices
        self._waits: dict[str, _Wait] = {}
        self._noticed: set[str] = set()
        self._mission: Mission | None = None
        self._reviewed_ms = 0

    def review(self, mission: Mission | None, now_ms: int) -> None:
        """Give a notice for each contact whose report is overdue. Its report settles the notice."""
        self._mission = mission or self._mission
        if 0 <= now_ms - self._reviewed_ms < _REVIEW_MS:
            return
        self._reviewed_ms = now_ms
        unanswered = self._ledger.unanswered_contacts(now_ms)
        self._noticed &= {order.id for order in unanswered}
        waiting = [order for order in unanswered if order.id not in self._noticed]
        self._waits = {order.id: self._wait(order, now_ms) for order in waiting}
        overdue = [order for order in waiting if self._waits[order.id].in_view_ms >= _PATIENCE_MS]
        with contextlib.suppress(NotDurable):  # the next review tries again
            for order in overdue[:_MOST_AT_ONCE]:
                if not self._ledger.held.for_order(order.satellite, order.time_ms):
                    detail = (
                        f"{order.satellite} to {order.target} at {iso(order.time_ms)} has no "
                        f"report, and should have given {order.estimated_bits} bits"
                    )
                    self._notices.add(now_ms, Alarm.UNREPORTED_CONTACT, order.id, detail)
                self._noticed.add(order.id)

    def _wait(self, order: Order, now_ms: int) -> _Wait:
        in_view_ms, since_ms = self._waits.get(order.id, _Wait(0, order.end_ms))
        return _Wait(in_view_ms + self._in_view_ms(order.satellite, since_ms, now_ms), now_ms)

    def _in_view_ms(self, name: str, since_ms: int, now_ms: int) -> int:
        """Return a satellite's time in view. Where no plan says, being heard is the only sign."""
        mission, planned_ms = self._mission, 0
        if mission and name in mission.satellite_index:
            span = mission.slot_at(since_ms), mission.slot_at(now_ms)
            slots = mission.coverage.slots_in_view(mission.satellite_index[name], *span)
            planned_ms = slots * mission.slot_ms
            if now_ms <= mission.end_ms:
                return planned_ms
        is_heard = self._health.last_heard_ms((name,)).get(name, 0) > since_ms
        return max(planned_ms, min(now_ms - since_ms, RADIO_PATIENCE_MS) * is_heard)
