"""A log for conditions that a bridge sees again at every poll."""

import logging

log = logging.getLogger("satlock")


class ChangeLog:
    """Logs a condition when it changes, not each time that it is seen."""

    def __init__(self) -> None:
        self._last = ""

    def note(self, condition: str, level: int = logging.INFO) -> None:
        """The empty condition is not logged."""
        if condition and condition != self._last:
            log.log(level, "%s", condition)
        self._last = condition
