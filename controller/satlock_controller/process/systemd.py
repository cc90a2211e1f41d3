"""Readiness and watchdog notifications, as sd_notify(3) defines them."""

import contextlib
import os
import socket


def notify(state: str) -> None:
    """Send a state to systemd, if systemd started the process."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel, contextlib.suppress(OSError):
        channel.setblocking(False)
        channel.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
