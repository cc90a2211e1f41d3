"""Solves are told to end on Ctrl-C, which by itself reaches no solver and no other thread."""

import signal
import threading
from typing import Any

from satlock_core.errors import SatlockError

STOP = threading.Event()
"""The request that every solve in this process give up. It is set while an interrupt unwinds."""


def raise_if_stopped() -> None:
    if STOP.is_set():
        raise SatlockError("the solver was interrupted")


def highs_may_poll() -> bool:
    """Return whether HiGHS may call back. It would swallow the default Ctrl-C handler's error."""
    return signal.getsignal(signal.SIGINT) is not signal.default_int_handler


def poll_from_highs(kind: Any, message: str, output: Any, answer: Any, data: None) -> None:
    """Tell HiGHS whether to give up. Being called also lets Python notice a signal."""
    answer.user_interrupt = STOP.is_set()
