"""The bridge that reads the sky from an AAG CloudWatcher which has no other master."""

import logging
import threading
import time

import serial

from satlock_controller.bridges.serial_port import PortInUse, keep_open, require_unshared
from satlock_controller.bridges.sky_reporter import COLDEST_C, HOTTEST_C, SkyReporter
from satlock_core.errors import InputError

log = logging.getLogger("satlock")
BAUD = 9600
_BLOCK_BYTES = 15
_HANDSHAKE = b"!\x11" + b" " * 12 + b"0"
_LONGEST_REPLY_BYTES = 16 * _BLOCK_BYTES
_LOOK_FOR_MASTER_S = 1.0
DANGER = (
    "DANGER: this bridge can keep a roof open in the rain. While it polls, the CloudWatcher does "
    "not fall back to its preset relay state, and nothing drives its relay or its heater. If "
    "anything relies on that relay, stop this bridge and use `satlock bridge indi-weather` or "
    "`satlock bridge alpaca`."
)


class BadReply(Exception):
    """The sensor said nothing in time, or nothing sensible."""


def is_clear(port: serial.Serial, clear_below_c: float, dry_above: int) -> bool:
    """Return whether the sensor sees a clear sky.

    Clear sky is much colder in the infrared than the air is. Rain counts as blocked.
    """
    sky_c, ambient_c = _ask(port, b"S!", b"!1") / 100, _ask(port, b"T!", b"!2") / 100
    dry = _ask(port, b"E!", b"!R") > dry_above
    if not all(COLDEST_C < degrees < HOTTEST_C for degrees in (sky_c, ambient_c)):
        raise BadReply(f"{sky_c} °C for the sky and {ambient_c} °C for the air cannot be right")
    return dry and sky_c - ambient_c < clear_below_c


def parse_reply(reply: bytes, code: bytes) -> int:
    """Return the value in the block just before the handshake, ignoring noise ahead of it."""
    block = reply.removesuffix(_HANDSHAKE)[-_BLOCK_BYTES:]
    digits = block.removeprefix(code).lstrip(b" ")
    whole = reply.endswith(_HANDSHAKE) and len(block) == _BLOCK_BYTES and block.startswith(code)
    if not (whole and digits.removeprefix(b"-").isdigit()):
        raise BadReply(
            f"expected a {code.decode()} block, not {reply[-30:]!r}" if reply else "no reply"
        )
    return int(digits)


def _ask(port: serial.Serial, command: bytes, code: bytes) -> int:
    port.read(port.in_waiting)  # what is left of a late reply
    port.write(command)
    return parse_reply(port.read_until(_HANDSHAKE, _LONGEST_REPLY_BYTES), code)


def bridge_cloudwatcher(
    path: str,
    sky: SkyReporter,
    poll_s: float,
    clear_below_c: float,
    dry_above: int,
    stop: threading.Event,
) -> None:
    """Report the sky at every poll, until `stop` is set.

    Raise InputError, and leave the port, as soon as another program is seen to have it.
    """
    # A log of errors alone still gets it.
    log.log(logging.WARNING if log.isEnabledFor(logging.WARNING) else logging.ERROR, DANGER)

    def poll(port: serial.Serial) -> None:
        looked_s = time.monotonic()
        while not stop.is_set():
            if time.monotonic() > looked_s + _LOOK_FOR_MASTER_S:  # no lock keeps root out
                require_unshared(path)
                looked_s = time.monotonic()
            try:
                sky.reading(is_clear(port, clear_below_c, dry_above))
            except BadReply as error:
                sky.failure(error)
            stop.wait(poll_s)

    try:
        keep_open(path, BAUD, poll, stop, sky.failure, gives_way=True)
    except PortInUse as error:
        sky.failure(error)
        raise InputError(
            f"{error}. A CloudWatcher can have only one master, so read the sky from that one, "
            "with `satlock bridge indi-weather` or `satlock bridge alpaca`"
        ) from None
