"""The bridge that drives a station's mounts from its timelines, one mount to a terminal."""

import contextlib
import logging
import threading
import time
from collections.abc import Sequence
from urllib.parse import urlsplit

from satlock_controller.bridges.change_log import ChangeLog
from satlock_controller.bridges.indi_client import DeviceFault, IndiClient
from satlock_controller.bridges.indi_mount import Mount
from satlock_controller.bridges.station_timeline import StationTimeline
from satlock_core.errors import InputError, SatlockError
from satlock_core.times import iso, now_ms
from satlock_core.wire.messages import Contact

_LEAD_MS = 60_000  # a free mount gets a contact this long before its setup
_STEP_S = 0.1
_RETRY_S = 1.0
_USUAL_PORT = 7624


def server_address(text: str) -> tuple[str, int]:
    with contextlib.suppress(ValueError):
        parts = urlsplit(f"//{text}")
        if parts.hostname and parts.netloc == text and parts.hostname.encode("idna"):
            return parts.hostname, parts.port or _USUAL_PORT
    raise InputError(f"--server {text!r} should look like 127.0.0.1:{_USUAL_PORT}")


class Mounts:
    """The mounts on one INDI server."""

    def __init__(self, address: tuple[str, int], devices: Sequence[str]) -> None:
        self._address = address
        self._mounts = [Mount(device) for device in devices]
        self._indi: IndiClient | None = None
        self._retry_s = 0.0
        self._faults, self._unserved = ChangeLog(), ChangeLog()
        self.able = False
        """Every mount is in reach, and did as it was told."""

    def follow(self, contacts: Sequence[Contact], time_ms: int) -> None:
        """Give each mount its contact, and take the steps that are due at this time."""
        shares = self._share_out(contacts, time_ms)
        if time.monotonic() < self._retry_s:
            return
        faults = []
        try:
            indi = self._connected()
            for mount, contact in zip(self._mounts, shares, strict=True):
                try:
                    mount.follow(indi, contact, time_ms)
                except DeviceFault as fault:
                    faults.append(str(fault))
        except OSError as error:
            faults.append("INDI at {}:{} is lost ({}); waiting".format(*self._address, error))
            self._disconnect()
        self.able = not faults
        if faults:
            self._retry_s = time.monotonic() + _RETRY_S
            self._faults.note("; ".join(faults), logging.WARNING)
        else:
            self._faults.note("every mount is ready")

    def close(self) -> None:
        """Halt the mounts, since nothing would cut their contacts any more."""
        unhalted = []
        for mount in self._mounts:
            try:
                if self._indi or mount.may_be_moving:
                    mount.halt(self._connected())
            except (OSError, DeviceFault) as error:
                unhalted.append(f"{mount.device} may still be tracking ({error})")
        self._disconnect()
        if unhalted:
            raise SatlockError("; ".join(unhalted))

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

    def _connected(self) -> IndiClient:
        if self._indi is None:
            self._indi = IndiClient(self._address, [mount.device for mount in self._mounts])
            self._indi.listen(_RETRY_S, lull_s=_STEP_S)
        self._indi.listen(0)
        return self._indi

    def _disconnect(self) -> None:
        if self._indi:
            self._indi.close()
        self._indi = None
        for mount in self._mounts:
            mount.order = None  # the driver may restart meanwhile


def bridge_indi(mounts: Mounts, timeline: StationTimeline, stop: threading.Event) -> None:
    with contextlib.closing(mounts):
        while not stop.is_set():
            timeline.update(_STEP_S, able=mounts.able)
            mounts.follow(timeline.contacts, now_ms())
