"""A station's latest timeline, kept without ever waiting for the controller."""

import logging
import time

from satlock_controller.bridges.change_log import ChangeLog
from satlock_core import limits
from satlock_core.wire import messages as m
from satlock_core.wire.client import Connection

_HEARTBEAT_S = 1.0
_PATIENCE_S = 5.0


class StationTimeline:
    def __init__(self, station: str, wire: Connection) -> None:
        self.contacts: tuple[m.Contact, ...] = ()
        self._station, self._wire = station, wire
        self._revision = -1
        self._next_heartbeat_s, self._trouble = 0.0, ""
        self._unanswered_since_s: float | None = None
        self._changes = ChangeLog()

    def update(self, wait_s: float, trouble: str) -> None:
        """Send a heartbeat if one is due, and take in what arrives within `wait_s`.

        A change of `trouble` is sent at once.
        """
        now_s = time.monotonic()
        if now_s - (self._unanswered_since_s or now_s) > _PATIENCE_S:
            absent = f"no answer from {self._wire.address}; following the last timeline"
            self._changes.note(absent, logging.WARNING)
            self._wire.reset()
            self._unanswered_since_s = None
        if now_s >= self._next_heartbeat_s or trouble != self._trouble:
            self._wire.send([m.encode(self._heartbeat(trouble))])
            self._next_heartbeat_s, self._trouble = now_s + _HEARTBEAT_S, trouble
            self._unanswered_since_s = self._unanswered_since_s or now_s
        while self._wire.socket.poll(round(wait_s * 1000)):
            try:
                self._take(m.decode(self._wire.socket.recv()))
            except m.Refused as refused:
                self._changes.note(f"{self._station}: {refused}", logging.WARNING)
            wait_s = 0

    def _heartbeat(self, trouble: str) -> m.Heartbeat:
        """Return a heartbeat that a released controller, which ignores troubles, takes as silence.

        Such a controller must first have answered the station once, or it would take it for one
        that is driven some other way. To any other, a trouble outweighs being named as well.
        """
        return m.Heartbeat(
            satellites=(),
            timelines=True,
            stations=() if trouble and self._revision >= 0 else (self._station,),
            troubles={self._station: trouble[: limits.TROUBLE_CHARACTERS]} if trouble else {},
        )

    def _take(self, message: m.Message) -> None:
        match message:
            case m.Refusal():
                self._unanswered_since_s = None
                raise m.Refused(message.reason, message.detail)
            case m.Timeline(device="station", name=self._station):
                self._unanswered_since_s = None
                self._changes.note(f"taking the timelines of {self._station}")
                if message.revision >= self._revision:
                    self._revision, self.contacts = message.revision, message.contacts
