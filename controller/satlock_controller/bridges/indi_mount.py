"""One mount that follows satellites by itself, given their elements, through its INDI driver."""

import logging
import math

from satlock_controller.bridges.indi_client import DeviceFault, IndiClient
from satlock_core.times import iso
from satlock_core.wire.messages import Contact

log = logging.getLogger("satlock")
_ELEMENTS, _WINDOW, _TRACKING = "SAT_TLE_TEXT", "SAT_PASS_WINDOW", "SAT_TRACKING_STAT"
_TLE_NAME_CHARACTERS = 24


class Mount:
    """A mount that is never connected or unparked from here, as someone may be working on it."""

    def __init__(self, device: str) -> None:
        self.device = device
        self.order: str | None = None
        """The order of the contact whose elements the mount holds."""
        self._window_end_ms = 0
        self._started = False
        self.may_be_moving = False
        """The mount was told to track, whatever it answered, and has not confirmed a halt."""

    def follow(self, indi: IndiClient, contact: Contact | None, now_ms: int) -> None:
        """Take whatever steps are due for this contact, or for having none."""
        self._require_ready(indi)
        if contact is None or contact.order != self.order:
            self.halt(indi)
        if contact is None:
            return
        if self.order is None:
            self._load_elements(indi, contact)
        if contact.end_ms > self._window_end_ms:
            self._load_window(indi, contact)
        if self._started and indi.properties[self.device, _TRACKING].state == "Alert":
            self._started = False
            raise DeviceFault(f"{self.device} raised an alert while tracking")
        if now_ms >= contact.start_ms and not self._started:
            self.may_be_moving = True
            indi.set("Switch", self.device, _TRACKING, {"SAT_TRACK": "On"})
            self._started = True
            log.info("%s is tracking %s", self.device, contact.satellite)

    def halt(self, indi: IndiClient) -> None:
        self.order, self._window_end_ms, self._started = None, 0, False
        if self.may_be_moving or indi.is_on(self.device, _TRACKING, "SAT_TRACK"):
            self.may_be_moving = True
            indi.set("Switch", self.device, _TRACKING, {"SAT_HALT": "On"})
            self.may_be_moving = False
            log.info("%s has halted", self.device)

    def _require_ready(self, indi: IndiClient) -> None:
        """Raise DeviceFault unless the driver is connected and can follow satellites.

        A driver that was out of sight may have restarted, and is given its contact afresh.
        """
        lacking = [
            n for n in (_ELEMENTS, _WINDOW, _TRACKING) if (self.device, n) not in indi.properties
        ]
        if (self.device, "CONNECTION") not in indi.properties:
            fault = f"the INDI server has shown no device named {self.device!r}"
        elif not indi.is_on(self.device, "CONNECTION", "CONNECT"):
            fault = f"{self.device} is not connected; connect it from your INDI client"
        elif lacking:
            fault = f"{self.device} has shown no {lacking[0]}, which it needs to follow satellites"
        else:
            return
        self.order = None
        raise DeviceFault(fault)

    def _load_elements(self, indi: IndiClient, contact: Contact) -> None:
        # The driver passes the name into the mount's own commands, where # and $ have meanings.
        name = "".join(c if c.isascii() and c.isalnum() else "-" for c in contact.satellite)
        text = f"{name[:_TLE_NAME_CHARACTERS]}\n{contact.tle}"
        indi.set("Text", self.device, _ELEMENTS, {"TLE": text})
        self.order = contact.order

    def _load_window(self, indi: IndiClient, contact: Contact) -> None:
        """Give the mount the span of a contact.

        The 10micron driver rounds a window down to whole minutes, so it is given a second more than
        the whole minutes that cover the contact.
        """
        start_ms = contact.start_ms // 1000 * 1000
        end_ms = start_ms + math.ceil((contact.end_ms - start_ms) / 60_000) * 60_000
        start, end = (iso(ms).removesuffix("Z") for ms in (start_ms, end_ms + 1000))
        window = {f"{_WINDOW}_START": start, f"{_WINDOW}_END": end}
        indi.set("Text", self.device, _WINDOW, window)
        self._window_end_ms, self._started = end_ms, False
        log.info("%s has %s from %s to %s", self.device, contact.satellite, start, end)
