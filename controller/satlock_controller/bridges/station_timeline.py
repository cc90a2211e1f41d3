"""A station's latest timeline, kept without ever waiting for the controller."""

import logging
import time

from satlock_controller.bridges.change_log import ChangeLog
from satlock_core.wire import messages as m
from satlock_core.wire.client import Connection

_HEARTBEAT_S = 1.0
_PATIENCE_S = 5.0


class StationTimeline:
    def __init__(self, station: str, wire: Connection) -> None:
        self.contacts: tuple[m.Contact, ...] = ()
        self._station, self._wire = station, wire
        self._revision = -1
        self._next_heartbeat_s = 0.0
        self._unanswered_since_s: float | None = None
        self._changes = ChangeLog()

    def update(self, wait_s: float, *, able: bool) -> None:
        """Send a heartbeat if one is due, and take in what arrives within `wait_s`.

        A station that is not `able` sends no heartbeat, so the controller routes around it. That
        takes one heartbeat first, or it would pass for a station driven some other way.
        """
        now_s = time.monotonic()
        if now_s - (self._unanswered_since_s or now_s) > _PATIENCE_S:
            absent = f"no answer from {self._wire.address}; following the last timeline"
            self._changes.note(absent, logging.WARNING)
            self._wire.reset()
            self._unanswered_since_s = None
        if now_s >= self._next_heartbeat_s and (able or self._revision < 0):
            heartbeat = m.Heartbeat(satellites=(), timelines=True, stations=(self._station,))
            self._wire.send([m.encode(heartbeat)])
            self._next_heartbeat_s = now_s + _HEARTBEAT_S
            self._unanswered_since_s = self._unanswered_since_s or now_s
        while self._wire.socket.poll(round(wait_s * 1000)):
            try:
                self._take(m.decode(self._wire.socket.recv()))
            except m.Refused as refused:
                self._changes.note(f"{self._station}: {refused}", logging.WARNING)
            wait_s = 0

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
