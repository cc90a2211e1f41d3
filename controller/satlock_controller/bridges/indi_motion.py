"""What a mount is really doing, going by what its INDI driver reads from it.

A driver's `Ok` to a command says only that it was written to the line. What the mount did shows in
EQUATORIAL_EOD_COORD, whose state the driver sets from each poll, as it does TELESCOPE_TRACK_STATE:

    Idle    not tracking
    Busy    slewing or parking
    Ok      tracking the stars, or a satellite
    Alert   the poll got no answer

Only the coordinates tell a satellite from the stars, for which they stand still and are not sent.
The 10micron driver also logs each change of the mount's own status, which is used when it is seen.
No property holds that status, so a new connection does not know it until it changes.
"""

import math
import re
import time

from satlock_controller.bridges.indi_client import Device, DeviceFault

COORDINATES = "EQUATORIAL_EOD_COORD"
_PARK = "TELESCOPE_PARK"
_STATUS_REMARK = re.compile(r"Gstat (?:changed from \d+ to|initialized at) (\d{1,2})\b")
_STOPPED_STATUS, _PARKING_STATUS, _PARKED_STATUS, _FOLLOWING_STATUS = 1, 2, 5, 10
_USUAL_POLL_S, _LONGEST_POLL_S = 1.0, 5.0
_LONGEST_COMMAND_S = 7.0  # a driver is mute for 5 s when a reply is shorter than it expects
_JITTER_DEG = 0.003  # even a geostationary satellite crosses more sky in a second


class Motion:
    """One mount's motion, over one connection to its driver."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self._status: int | None = None
        self._anchor_deg = math.nan, math.nan
        self._found_s = time.monotonic()
        self._in_first_slew = True
        self.moved_s = self._found_s
        """When the mount was last slewing, following a satellite, or out of sight."""
        self.complaint = ""
        """The first error that the driver logged since this was last emptied."""

    def observe(self) -> None:
        """Take in what the driver has said since the last call."""
        while self.device.remarks:
            remark = self.device.remarks.popleft()
            if found := _STATUS_REMARK.search(remark):
                self._status = int(found[1])
            elif remark.startswith("[ERROR]"):
                self.complaint = self.complaint or remark
        self._in_first_slew &= self.state == "Busy" and self._status is None
        ra_h, dec_deg = (self.device.number(COORDINATES, axis) for axis in ("RA", "DEC"))
        shifted = not math.dist((15 * ra_h, dec_deg), self._anchor_deg) < _JITTER_DEG
        if shifted:
            self._anchor_deg = 15 * ra_h, dec_deg
        # The sky drifts past a mount that stands still, so its coordinates mean nothing.
        if self.state != "Idle" and (shifted or self.state != "Ok" or self.on_satellite):
            self.moved_s = time.monotonic()

    @property
    def state(self) -> str:
        found = self.device.properties.get(COORDINATES)
        return found.state if found else "Alert"

    @property
    def on_satellite(self) -> bool:
        """The mount itself has said that it follows a satellite."""
        return self.state == "Ok" and self._status == _FOLLOWING_STATUS

    @property
    def stopped(self) -> bool:
        """The mount itself has said that it was stopped, as by its STOP key. No halt does that."""
        return self._status == _STOPPED_STATUS

    @property
    def out_of_use(self) -> bool:
        """The mount is parked or parking, or has been told to park."""
        said_so = self._status in (_PARKING_STATUS, _PARKED_STATUS)
        return said_so or self.device.is_on(_PARK, "PARK")

    @property
    def parked(self) -> bool:
        """The mount has reached its park position, and is not seen to have left it."""
        if self._status is not None:
            return self._status == _PARKED_STATUS
        return self.out_of_use and self.state == "Idle" and not self._park_is_pending

    @property
    def parking(self) -> bool:
        """The mount is on its way to park, or was told to too lately for a poll to show it."""
        if self._status == _PARKING_STATUS:
            return True
        return self._park_is_pending and (
            self.state == "Busy" or not self._polled_since(self.device.properties[_PARK].updated_s)
        )

    @property
    def may_be_parking(self) -> bool:
        """The mount is parking, or could be: it is not yet known, or its slew began unseen."""
        return self.parking or self._in_first_slew or not self.is_known

    @property
    def is_known(self) -> bool:
        """The driver has polled the mount since this connection found it."""
        return self._polled_since(self._found_s)

    @property
    def _park_is_pending(self) -> bool:
        return self.device.is_on(_PARK, "PARK") and self.device.properties[_PARK].state == "Busy"

    def _polled_since(self, since_s: float) -> bool:
        """Return whether the driver has had time to poll the mount after this time.

        A driver that waits on a dead mount says nothing, so only time up to its last word counts.
        """
        return self.device.heard_s - since_s > self.settle_s

    @property
    def poll_s(self) -> float:
        period_ms = self.device.number("POLLING_PERIOD", "PERIOD_MS")
        return period_ms / 1000 if period_ms > 0 else _USUAL_POLL_S

    @property
    def settle_s(self) -> float:
        """The time in which the driver is sure to have polled the mount twice."""
        return 2 * min(self.poll_s, _LONGEST_POLL_S) + 0.5

    def at_rest(self, since_s: float) -> bool:
        """Return whether polls after a time have shown the mount still, or on the stars."""
        return self._polled_since(max(since_s, self.moved_s)) and self.poll_s <= _LONGEST_POLL_S

    def require_fit(self) -> None:
        """Raise DeviceFault if the mount is dead or out of use, or its state is out of date."""
        name = self.device.name
        last_s = self.device.heard_s if self.state == "Ok" else self.device.updated_s
        if self.state == "Alert":
            raise DeviceFault(f"{name} does not answer its driver")
        if self.parked:
            raise DeviceFault(f"{name} is parked; unpark it from your INDI client")
        if self.parking:
            raise DeviceFault(f"{name} is still on its way to park")
        if self.out_of_use:
            raise DeviceFault(
                f"{name} has not reached its park position, or has left it; "
                "park or unpark it from your INDI client"
            )
        if self.poll_s > _LONGEST_POLL_S:
            raise DeviceFault(f"{name} needs a POLLING_PERIOD of at most {_LONGEST_POLL_S:g} s")
        if time.monotonic() - last_s > self.poll_s + _LONGEST_COMMAND_S:
            raise DeviceFault(f"the driver of {name} has stopped updating")
