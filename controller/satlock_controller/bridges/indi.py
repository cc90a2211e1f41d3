"""The bridge that drives a station's mounts from its timelines, one mount to a terminal."""

import contextlib
import logging
import threading
import time
from collections.abc import Sequence
from pathlib import Path

from satlock_controller.bridges.change_log import ChangeLog
from satlock_controller.bridges.indi_client import IndiClient
from satlock_controller.bridges.indi_mount import Mount
from satlock_controller.bridges.station_timeline import StationTimeline
from satlock_controller.bridges.stop_record import StopRecord
from satlock_core.errors import SatlockError
from satlock_core.times import iso, now_ms
from satlock_core.wire.messages import Contact

_LEAD_MS = 60_000  # a free mount gets a contact this long before its setup
_STEP_S = 0.1
_RETRY_S = 1.0


class Mounts:
    """A station's mounts on one INDI server. Those that are stopped are recorded in `folder`."""

    def __init__(
        self, address: tuple[str, int], devices: Sequence[str], station: str, folder: Path
    ) -> None:
        self._address = address
        self._mounts = [Mount(device, StopRecord(folder, station, device)) for device in devices]
        self._indi: IndiClient | None = None
        self._retry_s, self._loss = 0.0, ""
        self._troubles, self._unserved = ChangeLog(), ChangeLog()
        self.trouble = "no mount has been seen yet"
        """Why the station should get no work, or nothing if every mount is fit."""

    def follow(self, contacts: Sequence[Contact], time_ms: int) -> None:
        """Give each mount its contact, and take the steps that are due at this time."""
        shares = self._share_out(contacts, time_ms)
        try:
            if indi := self._connected():
                for mount, contact in zip(self._mounts, shares, strict=True):
                    mount.follow(indi, contact, time_ms)
        except OSError as error:
            self._disconnect()
            self._loss = "INDI at {}:{} is lost ({})".format(*self._address, error)
            self._retry_s = time.monotonic() + _RETRY_S
        unhalted = [
            f"{mount.device} may still be tracking, since it has not been seen to halt"
            for mount in self._mounts
            if mount.halt_is_overdue()
        ]
        faults = [m.fault for m in self._mounts if m.fault] if self._indi else [self._loss]
        self.trouble = "; ".join(unhalted + faults)
        level = logging.ERROR if unhalted else logging.WARNING if faults else logging.INFO
        self._troubles.note(self.trouble or "every mount is ready", level)

    def close(self) -> None:
        """Halt the mounts, since nothing would cut their contacts any more.

        Raise SatlockError if one is not seen to halt.
        """
        self._retry_s = 0.0
        waiting = any(mount.may_be_moving for mount in self._mounts)
        while waiting:
            waiting = any(m.may_be_moving and not m.halt_is_overdue() for m in self._mounts)
            self.follow((), now_ms())
            time.sleep(_STEP_S)
        self._disconnect()
        if any(mount.may_be_moving for mount in self._mounts):
            raise SatlockError(self.trouble)

    def _share_out(self, contacts: Sequence[Contact], time_ms: int) -> list[Contact | None]:
        """Return [mounts] the earliest contacts, each staying with the mount that has it."""
        near = [c for c in contacts if c.start_ms - _LEAD_MS <= time_ms < c.end_ms]
        held = [mount.order for mount in self._mounts]
        due = sorted((c for c in near if c.tle), key=lambda c: (c.start_ms, c.order not in held))
        chosen = {contact.order: contact for contact in due[: len(held)]}
        unserved = [
            f"the plan has no orbit for {c.satellite}, so no mount can follow it; plan it again "
            "from a TLE or OMM, since an ephemeris gives a mount no TLE"
            for c in contacts
            if not c.tle
        ] + [
            f"no mount is free for {c.satellite} at {iso(c.start_ms)}; "
            "give one --mount for each of the station's terminals"
            for c in due[len(held) :]
            if c.start_ms <= time_ms
        ]
        self._unserved.note("; ".join(dict.fromkeys(unserved)), logging.ERROR)
        new = (contact for order, contact in chosen.items() if order not in held)
        return [chosen[order] if order in chosen else next(new, None) for order in held]

    def _connected(self) -> IndiClient | None:
        """Return the client with all that it has heard, unless it is too soon to connect again."""
        if self._indi is None and time.monotonic() >= self._retry_s:
            self._indi = IndiClient(self._address, [mount.device for mount in self._mounts])
        if self._indi:
            self._indi.listen()
        return self._indi

    def _disconnect(self) -> None:
        if self._indi:
            self._indi.close()
        self._indi = None
        for mount in self._mounts:
            mount.lose_driver()


def bridge_indi(mounts: Mounts, timeline: StationTimeline, stop: threading.Event) -> None:
    """Drive the mounts, and tell the controller how they are, until `stop` is set."""
    with contextlib.closing(mounts):
        while not stop.is_set():
            mounts.follow(timeline.contacts, now_ms())
            timeline.update(_STEP_S, mounts.trouble)
