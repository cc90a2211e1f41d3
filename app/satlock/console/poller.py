"""The pollers, which ask controllers how they stand at one pace however many browsers watch."""

import logging
import math
import threading
import time
from collections.abc import Iterable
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
    address: str = ""

    @property
    def age_s(self) -> float:
        """The time since the controller answered, or since it wrote what a spool has brought."""
        spools = self.status.spools if self.status else ()
        return time.monotonic() - self.heard_s + sum(max(0, one.age_ms) for one in spools) / 1000


def without_repeats(snapshots: Iterable[Snapshot]) -> tuple[Snapshot, ...]:
    """Blank all but the freshest snapshot of each satellite, since its key would count twice."""
    listed = list(snapshots)
    freshest: dict[str, Snapshot] = {}
    for one in sorted(listed, key=lambda one: -one.heard_s if one.trouble else -math.inf):
        if one.status and (name := one.status.satellite):
            first = freshest.setdefault(name, one)
            if first is not one:
                trouble = f"left out, since {first.address} is on board {name} too"
                listed[listed.index(one)] = Snapshot(
                    heard_s=one.heard_s, trouble=trouble, address=one.address
                )
    return tuple(listed)


class Poller:
    def __init__(self, wire: Wire, address: str = "") -> None:
        self._wire = wire
        self._too_old = False
        """The controller knows no overviews, and would count each further request as a refusal."""
        self.latest = Snapshot(address=address)

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self.poll()
            stop.wait(POLL_S)

    def poll(self) -> None:
        """Replace `latest` with a new snapshot, or note in it why there is none."""
        try:
            answers = ask_status(self._wire), self._overview()
            self.latest = Snapshot(*answers, trouble="", address=self.latest.address)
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
