"""The reporter that tells the controller about one station's sky."""

import logging

from satlock_controller.bridges.change_log import ChangeLog
from satlock_core.wire.client import Connection, NoAnswer, request
from satlock_core.wire.messages import Ack, Refused, SkyReading

COLDEST_C, HOTTEST_C = -110.0, 110.0
"""The temperatures beyond which a sensor is not believed."""


class SkyReporter:
    def __init__(self, station: str, wire: Connection) -> None:
        self._station, self._wire = station, wire
        self._sky, self._controller = ChangeLog(), ChangeLog()

    def reading(self, clear: bool, cause: str = "") -> None:
        why = f": {cause}" if cause else ""
        self._sky.note(f"{self._station} is {'clear' if clear else 'blocked'}{why}")
        self._send(clear)

    def failure(self, cause: object) -> None:
        """Report the sky as blocked, because the sensor cannot be read.

        Silence would fade from the last reading into the outlook, and either may be clear.
        """
        self._sky.note(f"{self._station} counts as blocked: {cause}", logging.WARNING)
        self._send(False)

    def _send(self, clear: bool) -> None:
        try:
            request(self._wire, SkyReading(station=self._station, clear=clear), Ack)
            self._controller.note("the controller takes the readings")
        except (NoAnswer, Refused) as error:
            self._controller.note(f"{self._station}: {error}", logging.WARNING)
