"""The log and the signals of a command that runs until it is stopped."""

import logging
import signal
import threading
import time


def start_log(level: int) -> None:
    """Send the log to standard error, with times in UTC."""
    logging.Formatter.converter = time.gmtime
    logging.basicConfig(
        format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%SZ"
    )
    logging.getLogger("satlock").setLevel(level)
    logging.raiseExceptions = False  # the log may be on a full disk


def stop_on_signal() -> threading.Event:
    """Return an event that Ctrl-C or SIGTERM will set, in place of interrupting the command."""
    stop = threading.Event()
    set_on_signal(stop, signal.SIGINT)
    set_on_signal(stop, signal.SIGTERM)
    return stop


def set_on_signal(event: threading.Event, number: signal.Signals) -> None:
    # From a thread, since the interrupted code may hold the event's lock.
    signal.signal(number, lambda *_: threading.Thread(target=event.set).start())
