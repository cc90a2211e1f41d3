"""The pacing of requests that only read, which keeps them clear of slot boundaries.

No reply can be interrupted, so a slow one just before a boundary would delay the slot.
"""

import contextlib
import heapq
from collections import defaultdict, deque
from collections.abc import Callable

from satlock_controller.process.clock import UtcClock
from satlock_controller.process.inbox import Inbox, Received
from satlock_controller.service.service import Service
from satlock_core.wire import messages as m

_REMEMBERED = 8  # replies of each kind
_MARGIN = 2
_LARGEST_READ_BYTES = 4096  # so that an upload's chunks are not decoded twice
_MOST_ROOM_MS = 5000  # or one stalled reply would keep the next ones waiting until they time out
_QUIET_MS, _QUIET_SHARE = 500, 0.1
"""The lesser of these is always kept free, for a reply that is new or has grown."""


class ReadPacer:
    def __init__(self, service: Service, inbox: Inbox, clock: UtcClock) -> None:
        self._service, self._inbox, self._clock = service, inbox, clock
        self._took_ms: dict[str, deque[int]] = defaultdict(lambda: deque(maxlen=_REMEMBERED))
        self._wait_ms = range(0)
        """The span from when a request was last deferred to the boundary that it waits for."""

    def answer_next(self, answer: Callable[[Received], None]) -> None:
        """Answer the message whose turn it is, or defer it. Advance the service first."""
        overdue = self.can_resume() and self._resume()
        if not self._inbox:
            return
        kind, began_ms = _kind_of_read(self._inbox.peek()), self._clock.now_ms()
        boundary_ms = self._service.next_boundary_ms()
        if kind and boundary_ms and not overdue and began_ms + self._room_ms(kind) > boundary_ms:
            self._inbox.defer()
            self._wait_ms = range(self._service.now_ms, boundary_ms)
            return
        answer(self._inbox.take())
        if kind:
            self._took_ms[kind].append(self._clock.now_ms() - began_ms)

    def can_resume(self) -> bool:
        """Return whether the boundary has come, or a change of plan or clock has moved it."""
        wait_ms, service = self._wait_ms, self._service
        return bool(wait_ms) and (
            service.now_ms not in wait_ms or service.next_boundary_ms() != wait_ms.stop
        )

    def _resume(self) -> bool:
        """Resume the deferred requests, and return whether the next has waited for a slot.

        Such a request will never have more room than now.
        """
        wait_ms, self._wait_ms = self._wait_ms, range(0)
        return self._inbox.resume() and self._service.now_ms >= wait_ms.stop

    def _room_ms(self, kind: str) -> float:
        """Return how long before a boundary a reply of this kind must begin."""
        quiet_ms = min(_QUIET_MS, _QUIET_SHARE * self._service.shortest_slot_ms())
        # The longest is left out, since one stall of the machine says little about the next reply.
        lately_ms = min(heapq.nlargest(2, self._took_ms[kind]), default=0)
        return min(max(quiet_ms, _MARGIN * lately_ms), _MOST_ROOM_MS)


def _kind_of_read(received: Received) -> str:
    """Return the kind of a request that only reads, or an empty string for any other message.

    Replies of one kind take about as long as each other. Other messages have none.
    """
    if received.size_bytes > _LARGEST_READ_BYTES:
        return ""
    with contextlib.suppress(m.Refused):
        match m.decode(received.frame or b""):
            case m.StatusRequest(pools=pools):
                return "status with pools" if pools else "status"
            case m.OverviewRequest(known_plan=known):
                return "overview" if known else "overview with orbits"
            case m.LedgerRequest(table=table):
                return f"page of {table}"
    return ""
