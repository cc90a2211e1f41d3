"""Which pairings the terminals have yet to confirm, and for how long."""

from satlock_controller.service.notices import Notices
from satlock_controller.storage.totals import Totals
from satlock_core.wire.messages import Paired

_LEAST_PATIENCE_MS = 60_000
_PATIENCE_SLOTS = 2


class Confirmations:
    def __init__(self, totals: Totals, notices: Notices, now_ms: int) -> None:
        self._totals, self._notices = totals, notices
        self.awaited_since_ms = {
            name: totals.unconfirmed_since_ms(name) or now_ms for name in totals.unconfirmed_bits()
        }

    def expect(self, satellite: str, now_ms: int) -> None:
        self.awaited_since_ms.setdefault(satellite, now_ms)

    def receive(self, paired: Paired, now_ms: int) -> None:
        name, ordered_bits = paired.satellite, self._totals.ordered_bits(paired.satellite)
        if paired.bits > ordered_bits:
            detail = f"{name} says that it has paired {paired.bits} bits, of {ordered_bits} ordered"
            self._notices.add(now_ms, "unordered-pairing", f"{name} {ordered_bits}", detail)
            return
        self._totals.confirm(name, paired.bits, now_ms)
        if paired.bits == ordered_bits:
            self.awaited_since_ms.pop(name, None)
        elif name in self.awaited_since_ms and (since := self._totals.unconfirmed_since_ms(name)):
            self.awaited_since_ms[name] = since

    def overdue(self, now_ms: int, slot_ms: int) -> tuple[str, ...]:
        for name, since_ms in self.awaited_since_ms.items():
            self.awaited_since_ms[name] = min(since_ms, now_ms)  # the clock may have gone back
        due_ms = now_ms - max(_LEAST_PATIENCE_MS, _PATIENCE_SLOTS * slot_ms)
        return tuple(
            sorted(name for name, since in self.awaited_since_ms.items() if since < due_ms)
        )
