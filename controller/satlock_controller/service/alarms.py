"""What waits until an operator has seen it."""

import logging

from satlock_controller.storage.database import NotDurable
from satlock_controller.storage.trail import Trail

log = logging.getLogger("satlock")
_ALARMING = "held-report", "clock"
_SHOWN_IN_ALARM = 10


class Notices:
    """A held report or a doubtful clock also keeps up an alarm, until it is acknowledged."""

    def __init__(self, trail: Trail) -> None:
        self._trail = trail
        self.alarms: dict[str, tuple[str, ...]] = {}
        self.refresh()

    def add(self, now_ms: int, name: str, subject: str, detail: str) -> None:
        """Once for each subject. It is logged even if it cannot be stored."""
        try:
            if not self._trail.add_notice(now_ms, name, subject, detail):
                return
        except NotDurable:
            log.warning("%s: %s", name, detail)
            raise
        log.warning("%s: %s", name, detail)
        self.refresh()

    def refresh(self) -> None:
        for name in _ALARMING:
            waiting = self._trail.unacknowledged(_SHOWN_IN_ALARM, name)
            self.alarms[name] = tuple(notice.detail for notice in waiting)
