"""One mount that follows satellites by itself, given their elements, through its INDI driver.

A contact takes four commands, and each is sent only when the one before it has been answered:

    elements ─► window ─► track ─► halt, repeated until the mount is seen at rest

A mount that is dead, parked or disconnected is at fault for as long as that lasts. Two other faults
show only during a contact, which the controller then withdraws. So that the mount is not given it
straight back, they are held: a refusal until that contact would have ended or the mount is parked
or reconnected, and a stop until someone has moved or parked the mount. A stop is kept on disk.
"""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass

from satlock_controller.bridges.indi_client import DeviceFault, IndiClient
from satlock_controller.bridges.indi_motion import COORDINATES, Motion
from satlock_controller.bridges.stop_record import StopRecord
from satlock_core.times import iso
from satlock_core.wire.messages import Contact

log = logging.getLogger("satlock")
_ELEMENTS, _WINDOW, _TRACKING = "SAT_TLE_TEXT", "SAT_PASS_WINDOW", "SAT_TRACKING_STAT"
_TLE_NAME_CHARACTERS = 24
_REPLY_S = 15.0  # a poll and a command may each wait 5 s for the mount
_HALT_SETTLES = 4  # time enough to see a halt fail, repeat it, and see the mount at rest
_SPARE_WINDOW_MS = 15 * 60_000  # longer than any pass in low orbit
_RENEW_WINDOW_MS = 15_000


@dataclass(frozen=True)
class _Command:
    """A change of a property that the driver has yet to answer."""

    name: str
    updates: int
    """How many updates the property had had before."""
    sent_s: float


@dataclass
class _HandOver:
    """How much of one contact the mount has been sent."""

    contact: Contact
    window_end_ms: int = 0
    started: bool = False
    seen_tracking: bool = False


@dataclass(frozen=True)
class _HeldFault:
    reason: str
    until_ms: int


def _is_simulated(motion: Motion) -> bool:
    """Return whether the driver is in simulation, in which it never follows a satellite."""
    return motion.device.is_on("SIMULATION", "ENABLE")


class Mount:
    """A mount that is never connected or unparked from here, as someone may be working on it."""

    def __init__(self, device: str, stop: StopRecord) -> None:
        self.device = device
        self._stop = stop
        self.fault = ""
        """Why the mount cannot take work, if it cannot."""
        self.may_be_moving = False
        """The mount was told to track, whatever it answered, and has not been seen at rest."""
        self._motion: Motion | None = None
        self._command: _Command | None = None
        self._answered_s = 0.0
        self._hand_over: _HandOver | None = None
        self._held: _HeldFault | None = None
        self._halts = 0
        self._halt_due_s: float | None = None
        self._settle_s = 0.0

    @property
    def order(self) -> str | None:
        """The order of the contact whose elements the mount holds."""
        return self._hand_over.contact.order if self._hand_over else None

    def halt_is_overdue(self) -> bool:
        return self._halt_due_s is not None and time.monotonic() > self._halt_due_s

    def lose_driver(self) -> None:
        """Forget what the driver knew, since it may restart while it is out of sight."""
        self._motion = self._command = None
        self._halts = 0
        self._drop_contact()

    def follow(self, indi: IndiClient, contact: Contact | None, now_ms: int) -> None:
        """Take the next step for this contact, or for having none, if one is due."""
        is_new = self._motion is None
        motion = self._motion = self._motion or Motion(indi.devices[self.device])
        self._settle_s = motion.settle_s
        try:
            motion.device.require(_ELEMENTS, _WINDOW, _TRACKING, COORDINATES)
        except DeviceFault as fault:
            self.fault, self._held = str(fault), None
            self.lose_driver()
            return
        motion.observe()
        self._take_answer(motion)
        self._review_stop(motion, is_new)
        self.fault = self._review(motion, now_ms)
        if self.fault or contact is None or self._is_replaced_by(contact):
            self._drop_contact()
        if self._command:
            return
        if self._hand_over is None:
            self._halt(indi, motion)
        if contact and not self.fault and (self._hand_over or not self.may_be_moving):
            self._advance(indi, motion, contact, now_ms)

    def _take_answer(self, motion: Motion) -> None:
        if (command := self._command) is None:
            return
        answer = motion.device.properties[command.name]
        if answer.updates == command.updates or answer.state == "Busy":
            if time.monotonic() > command.sent_s + _REPLY_S:
                # The connection is dropped, so that a late answer cannot pass for the next one's.
                raise TimeoutError(f"{self.device} did not answer {command.name} in {_REPLY_S:g} s")
            return
        self._command, self._answered_s = None, time.monotonic()
        if answer.state != "Ok" and self._hand_over:
            why = f": {motion.complaint!r:.100}" if motion.complaint else ""
            reason = f"{self.device} left {command.name} in the state {answer.state}{why}"
            self._held = _HeldFault(reason, self._hand_over.contact.end_ms)

    def _review_stop(self, motion: Motion, is_new: bool) -> None:
        """Record a stop that the mount reports or that came unseen, or else the end of one."""
        # One that was told to track and never to halt has been stopped by something else.
        found_still = is_new and motion.state == "Idle" and not motion.out_of_use
        told_to_track = motion.device.is_on(_TRACKING, "SAT_TRACK") and not _is_simulated(motion)
        if motion.stopped or (found_still and told_to_track):
            self._stop.set(True)
        elif motion.parked or motion.state in ("Ok", "Busy"):
            self._stop.set(False)

    def _review(self, motion: Motion, now_ms: int) -> str:
        """Return why the mount cannot take work, or nothing."""
        if motion.out_of_use or motion.state == "Alert":
            self._held = None
        try:
            motion.require_fit()
        except DeviceFault as fault:
            return str(fault)
        if self._held:
            if now_ms >= self._held.until_ms:
                self._held = None
        elif self._hand_over and self._hand_over.started and not self._command:
            self._check_following(motion, self._hand_over, now_ms)
        if self._stop.stopped:
            return (
                f"{self.device} has stopped; when it is safe, set it tracking at the mount itself, "
                "or park and unpark it"
            )
        return self._held.reason if self._held else ""

    def _check_following(self, motion: Motion, hand_over: _HandOver, now_ms: int) -> None:
        """Hold the fault of a mount that should be following its satellite, and is not."""
        contact, device = hand_over.contact, motion.device
        if device.properties[_TRACKING].state == "Alert":
            self._held = _HeldFault(f"{self.device} raised an alert while tracking", contact.end_ms)
            return
        hand_over.seen_tracking |= motion.on_satellite
        # During the setup, a mount may be waiting for the satellite to rise.
        due = hand_over.seen_tracking or now_ms >= (
            contact.start_ms + contact.setup_ms + 1000 * motion.settle_s
        )
        if _is_simulated(motion) or not due or not motion.at_rest(self._answered_s):
            return
        if motion.state == "Idle":
            self._stop.set(True)
        else:
            self._held = _HeldFault(f"{self.device} has left {contact.satellite}", contact.end_ms)

    def _is_replaced_by(self, contact: Contact) -> bool:
        """Return whether the mount must begin again. New elements are not worth a lost lock."""
        if self._hand_over is None:
            return False
        held = self._hand_over.contact
        moved = (held.tle, held.start_ms) != (contact.tle, contact.start_ms)
        return held.order != contact.order or (moved and not self._hand_over.started)

    def _drop_contact(self) -> None:
        self._hand_over = None
        if self.may_be_moving and self._halt_due_s is None:
            self._halt_due_s = time.monotonic() + _HALT_SETTLES * self._settle_s

    def _halt(self, indi: IndiClient, motion: Motion) -> None:
        """Take the next step in halting any satellite tracking, ordered from here or not."""
        unordered = motion.device.is_on(_TRACKING, "SAT_TRACK") and not motion.out_of_use
        if unordered or motion.on_satellite:
            self.may_be_moving = True
            self._drop_contact()
        if not self.may_be_moving:
            return
        if (self._halts or motion.out_of_use) and motion.at_rest(self._answered_s):
            self.may_be_moving, self._halts, self._halt_due_s = False, 0, None
            log.info("%s has halted", self.device)
        elif motion.may_be_parking or (motion.out_of_use and motion.state != "Ok"):
            # A halt would cut the slew short, and a roof may be waiting for it to end.
            if motion.out_of_use and motion.state == "Busy":
                self._halt_due_s = None
        elif not self._halts or motion.moved_s > self._answered_s + motion.settle_s:
            if self._halts == 1:
                log.warning("%s has not been seen to halt; repeating the halt", self.device)
            self._halts += 1
            self._send(indi, motion, _TRACKING, {"SAT_HALT": "On"})

    def _advance(self, indi: IndiClient, motion: Motion, contact: Contact, now_ms: int) -> None:
        """Send the next of the contact's elements, its window and the order to track."""
        if (hand_over := self._hand_over) is None:
            # The driver passes the name into the mount's own commands, where # and $ have meanings.
            name = "".join(c if c.isascii() and c.isalnum() else "-" for c in contact.satellite)
            self._hand_over = _HandOver(contact)
            text = f"{name[:_TLE_NAME_CHARACTERS]}\n{contact.tle}"
            self._send(indi, motion, _ELEMENTS, {"TLE": text})
            return
        hand_over.contact = contact
        can_wait = hand_over.started and now_ms < hand_over.window_end_ms - _RENEW_WINDOW_MS
        if contact.end_ms > hand_over.window_end_ms and not can_wait:
            # A new window makes the mount slew, so the first leaves room for any extension.
            hand_over.window_end_ms = contact.end_ms + _SPARE_WINDOW_MS
            hand_over.started = False
            start, end = (
                iso(ms // 1000 * 1000).removesuffix("Z")
                for ms in (contact.start_ms, hand_over.window_end_ms)
            )
            self._send(indi, motion, _WINDOW, {f"{_WINDOW}_START": start, f"{_WINDOW}_END": end})
            log.info("%s is given %s from %s", self.device, contact.satellite, start)
        elif now_ms >= contact.start_ms and not hand_over.started and motion.is_known:
            self.may_be_moving = hand_over.started = True
            self._send(indi, motion, _TRACKING, {"SAT_TRACK": "On"})
            log.info("%s is told to track %s", self.device, contact.satellite)

    def _send(self, indi: IndiClient, motion: Motion, name: str, values: Mapping[str, str]) -> None:
        motion.complaint = ""
        self._command = _Command(name, motion.device.properties[name].updates, time.monotonic())
        indi.ask("Switch" if name == _TRACKING else "Text", self.device, name, values)
