"""Progress reports during a start, since on a board it can take minutes."""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator

from satlock_controller.process.systemd import notify

log = logging.getLogger("satlock")
_REMIND_S = 10.0
COMPILING = "compiling the kernels, or loading them from the cache"


@contextlib.contextmanager
def stage(doing: str) -> Iterator[None]:
    """Tell systemd of a stage at once, and remind the log of it for as long as it lasts."""
    began_s, done = time.monotonic(), threading.Event()

    def remind() -> None:
        while not done.wait(_REMIND_S):
            log.info("still %s, after %.0f s", doing, time.monotonic() - began_s)

    notify(f"STATUS=Starting: {doing}")
    reminder = threading.Thread(target=remind, daemon=True)
    reminder.start()
    try:
        yield
    finally:
        done.set()
        reminder.join()
