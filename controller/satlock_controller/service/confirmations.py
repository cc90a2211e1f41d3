"""Which pairings the terminals have yet to confirm, and for how long."""

from satlock_controller.service.notices import Notices
from satlock_controller.storage.totals import Totals
from satlock_core.mission.mission import Mission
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

    def overdue(self, now_ms: int, mission: Mission | None) -> tuple[str, ...]:
        """Time that a satellite spends out of view does not count."""
        patience_ms = max(_LEAST_PATIENCE_MS, _PATIENCE_SLOTS * mission.slot_ms if mission else 0)
        for name, since_ms in self.awaited_since_ms.items():
            self.awaited_since_ms[name] = min(since_ms, now_ms)  # the clock may have gone back
        return tuple(
            name
            for name, since_ms in sorted(self.awaited_since_ms.items())
            if now_ms - since_ms - _out_of_view_ms(mission, name, since_ms, now_ms) > patience_ms
        )


def _out_of_view_ms(mission: Mission | None, name: str, since_ms: int, now_ms: int) -> int:
    if mission is None or name not in mission.satellite_index:
        return 0
    first, end = mission.slot_at(since_ms), mission.slot_at(now_ms)
    in_view = mission.slots_in_view(mission.satellite_index[name], first, end)
    return (end - first - in_view) * mission.slot_ms
