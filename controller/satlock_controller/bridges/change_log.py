"""A log for conditions that a bridge sees again at every poll."""

import logging

log = logging.getLogger("satlock")


class ChangeLog:
    """A log that takes a condition when it changes, and not each time that it is seen."""

    def __init__(self) -> None:
        self._last = ""

    def note(self, condition: str, level: int = logging.INFO) -> None:
        """Log a condition if it differs from the last, unless it is empty."""
        if condition and condition != self._last:
            log.log(level, "%s", condition)
        self._last = condition
