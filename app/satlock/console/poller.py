"""The poller, which asks a controller how it stands at one pace however many browsers watch."""

import logging
import threading
import time
from dataclasses import dataclass, field, replace

from satlock_core.errors import SatlockError
from satlock_core.wire.client import Wire, ask_status, request
from satlock_core.wire.messages import Overview, OverviewRequest, Refused, Status

log = logging.getLogger("satlock")
POLL_S = 0.5
TIMEOUT_S = 3.0


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The last status and overview that were heard."""

    status: Status | None = None
    overview: Overview = field(default_factory=Overview)
    heard_s: float = field(default_factory=time.monotonic)
    trouble: str = "waiting for the controller's first answer"
    """The reason that the last poll failed, if it did."""

    @property
    def age_s(self) -> float:
        return time.monotonic() - self.heard_s


class Poller:
    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        self._too_old = False
        """The controller knows no overviews, and would count each further request as a refusal."""
        self.latest = Snapshot()

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self.poll()
            stop.wait(POLL_S)

    def poll(self) -> None:
        """Replace `latest` with a new snapshot, or note in it why there is none."""
        try:
            self.latest = Snapshot(ask_status(self._wire), self._overview(), trouble="")
        except SatlockError as error:
            self._too_old = False
            self.latest = replace(self.latest, trouble=str(error))
        except Exception as error:  # or the thread would end, and old figures would pass for live
            trouble = f"the console could not poll the controller ({error!r:.100})"
            if trouble != self.latest.trouble:
                log.exception("a poll failed")
            self.latest = replace(self.latest, trouble=trouble)

    def _overview(self) -> Overview:
        known = self.latest.overview
        if self._too_old:
            return Overview()
        try:
            new = request(self._wire, OverviewRequest(known_plan=known.plan), Overview)
        except Refused as refused:
            if refused.reason != "malformed":
                raise
            self._too_old = True
            return Overview()
        if new.plan != known.plan:
            return new
        return new.model_copy(update={"sites": known.sites, "tles": known.tles})
