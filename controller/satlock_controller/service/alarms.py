"""The alarms that are raised now, and the notices that wait for an operator.

`satlock_core.wire.alarms` has the table of their names and meanings.
"""

import contextlib
import logging
from collections import deque

from satlock_controller.storage.database import NotDurable
from satlock_controller.storage.trail import Trail
from satlock_core.wire.alarms import LATCHED, Alarm

log = logging.getLogger("satlock")
_MOST_NAMED = 10  # in the log, and in the alarm that notices keep up
_MOST_UNSAVED = 1000
_MOST_SAVED_CHARACTERS = 1000


class Alarms:
    """The alarms that are raised. Only changes are logged, and go into the ledger."""

    def __init__(self, trail: Trail) -> None:
        self._trail = trail
        self._raised: dict[str, tuple[str, ...]] = {}
        self._unsaved: deque[tuple[str, str]] = deque(maxlen=_MOST_UNSAVED)

    def raised(self) -> dict[str, tuple[str, ...]]:
        """Return the name of each raised alarm, with the things that it is about."""
        return dict(self._raised)

    def set(self, alarm: Alarm, about: tuple[str, ...]) -> None:
        """Raise an alarm about these things, or clear it if there are none."""
        if about == self._raised.get(alarm, ()):
            return
        name = alarm.value
        self._unsaved.append((name, ", ".join(about)[:_MOST_SAVED_CHARACTERS]))
        if about:
            more = ", ..." if len(about) > _MOST_NAMED else ""
            log.warning("%s: %s%s", name, ", ".join(about[:_MOST_NAMED]), more)
            self._raised[name] = about
        else:
            log.info("%s: recovered", name)
            del self._raised[name]

    def note_unwritable(self, cause: object) -> None:
        """Raise the alarm that the ledger cannot be written."""
        self.set(Alarm.LEDGER, (f"cannot write: {cause}",))

    def save_changes(self, now_ms: int) -> None:
        """Write the changes to the ledger, or keep them for later if the disk refuses."""
        if self._unsaved:
            with contextlib.suppress(NotDurable):
                self._trail.add_alarms((now_ms, *change) for change in self._unsaved)
                self._unsaved.clear()


class Notices:
    """The notices that wait in the ledger until an operator acknowledges them."""

    def __init__(self, trail: Trail) -> None:
        self._trail = trail
        self._waiting: dict[Alarm, tuple[str, ...]] = {}
        self.reload()

    def waiting(self, latched: Alarm) -> tuple[str, ...]:
        """Return the words of the oldest notices that keep up this alarm."""
        return self._waiting[latched]

    def add(self, now_ms: int, name: Alarm, subject: str, detail: str) -> None:
        """Give a notice, once for each subject. It is logged even if it cannot be stored."""
        try:
            if not self._trail.add_notice(now_ms, name, subject, detail):
                return
        except NotDurable:
            log.warning("%s: %s", name, detail)
            raise
        log.warning("%s: %s", name, detail)
        self.reload()

    def reload(self) -> None:
        """Read the waiting notices from the ledger again, after some were added or settled."""
        for name in LATCHED:
            notices = self._trail.unacknowledged(_MOST_NAMED, name)
            self._waiting[name] = tuple(notice.detail for notice in notices)
