"""Readiness and watchdog notifications, as sd_notify(3) defines them."""

import contextlib
import os
import socket
import time
from collections.abc import Iterator

from satlock_core.errors import InputError, SatlockError
from satlock_core.files.failures import describe

_WATCHDOG_S = 1.0


def notify(state: str) -> None:
    """Send a state to systemd, if systemd started the process."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel, contextlib.suppress(OSError):
        channel.setblocking(False)
        channel.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)


@contextlib.contextmanager
def running() -> Iterator[None]:
    """Enclose the loop of a process that has started, and tell systemd when it ends in good order.

    Its arguments have proved good, so no error may exit 2, after which systemd would leave it down.
    If the cause lasts, the next start reports it.
    """
    try:
        yield
    except InputError as error:
        raise SatlockError(str(error)) from None
    except OSError as error:
        raise SatlockError(describe(error)) from None
    notify("STOPPING=1")


class Watchdog:
    """A loop feeds this on each turn, and systemd hears of it once a second."""

    def __init__(self) -> None:
        self._next_s = 0.0

    def feed(self) -> None:
        if time.monotonic() >= self._next_s:
            notify("WATCHDOG=1")
            self._next_s = time.monotonic() + _WATCHDOG_S
