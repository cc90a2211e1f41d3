"""A serial port that is kept open through unplugs."""

import termios
import threading
from collections.abc import Callable

import serial

from satlock_controller.bridges.change_log import ChangeLog
from satlock_core.errors import InputError

_REOPEN_S = 0.5
REPLY_S = 1.0


def keep_open(
    path: str,
    baud: int,
    use: Callable[[serial.Serial], None],
    stop: threading.Event,
    absent: Callable[[str], None] = lambda cause: None,
) -> None:
    """Call `use` with the port each time that it can be opened, until `stop` is set."""
    changes = ChangeLog()
    while not stop.is_set():
        try:
            with serial.Serial(path, baud, timeout=REPLY_S, write_timeout=5 * REPLY_S) as port:
                changes.note(f"{path} is open")
                use(port)
        except (OSError, termios.error) as error:
            changes.note(f"{path} is not available ({error}); waiting for it")
            absent(f"{path} is not available")
            stop.wait(_REOPEN_S)
        except ValueError as error:
            raise InputError(f"{path}: {error}") from None
