"""Keeping a serial port open through unplugs."""

import logging
import termios
import threading
from collections.abc import Callable

import serial

from satlock_core.errors import InputError

log = logging.getLogger("satlock")
_REOPEN_S = 0.5
REPLY_S = 1.0


class ChangeLog:
    """Logs a condition when it changes, not each time that it is seen."""

    def __init__(self) -> None:
        self._last = ""

    def note(self, condition: str) -> None:
        if condition != self._last:
            log.info("%s", condition)
            self._last = condition


def keep_open(
    path: str, baud: int, use: Callable[[serial.Serial], None], stop: threading.Event
) -> None:
    changes = ChangeLog()
    while not stop.is_set():
        try:
            with serial.Serial(path, baud, timeout=REPLY_S, write_timeout=5 * REPLY_S) as port:
                changes.note(f"{path} is open")
                use(port)
        except (OSError, termios.error) as error:
            changes.note(f"{path} is not available ({error}); waiting for it")
            stop.wait(_REOPEN_S)
        except ValueError as error:
            raise InputError(f"{path}: {error}") from None
