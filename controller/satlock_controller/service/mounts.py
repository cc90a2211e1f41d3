"""What the stations have said of their mounts. A restart forgets only when they said it."""

import contextlib
from collections.abc import Iterable

from satlock_controller.service.alarms import Alarms
from satlock_controller.storage.database import NotDurable
from satlock_controller.storage.trail import Mount, Trail
from satlock_core.contacts.outage_spans import overlaps
from satlock_core.contacts.spans import Span, Spans, covered
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.messages import Contact, Outage
from satlock_core.wire.outages import NO_BRIDGE

_VOUCHED_MS = 10_000  # a station's process speaks for its bridge for some seconds after it dies


class Mounts:
    """A station that has never asked for timelines is taken to be driven some other way."""

    def __init__(self, alarms: Alarms, trail: Trail, now_ms: int) -> None:
        self._alarms, self._trail = alarms, trail
        self._mounts = self._saved = trail.mounts()
        self._heard_ms: dict[str, int] = {}
        self._given: dict[str, dict[Span, int]] = {}
        """The contacts that each mount may still have, if known, and when each was last sent."""
        self._listening_since_ms = now_ms + 1
        self._adopt(self._mounts)

    def note_heartbeat(self, station: str, trouble: str, now_ms: int) -> None:
        """Take note that a mount was heard, with the reason that it is unfit if it is."""
        self._heard_ms[station] = now_ms + 1
        if trouble != NO_BRIDGE:
            given = self._given.get(station, {}).items()
            self._given[station] = {span: ms for span, ms in given if ms > now_ms - _VOUCHED_MS}
        self._note(station, self._mounts.get(station, Mount())._replace(trouble=trouble))

    def note_sent(self, station: str, contacts: Iterable[Contact], now_ms: int) -> None:
        if station in self._given:
            given = self._given[station] | {(one.start_ms, one.end_ms): now_ms for one in contacts}
            self._given[station] = {span: ms for span, ms in given.items() if span[1] > now_ms}

    def may_have_contact(self, outage: Outage, now_ms: int) -> bool:
        """Return whether a mount that missed timelines may still have a contact in an outage."""
        if outage.name not in self._given:
            return outage.name in self._mounts
        return overlaps(outage, tuple(self._given[outage.name]), now_ms)

    def note_own_outages(self, station: str, spans: Spans) -> None:
        """Take note of all the outages that were declared at a station itself."""
        if spans or station in self._mounts:
            mount = self._mounts.get(station, Mount())
            self._note(station, mount._replace(outages=covered(spans)))

    def note_clock_went_back(self, now_ms: int) -> None:
        self._heard_ms, self._listening_since_ms = {}, now_ms + 1

    def forget(self, station: str) -> None:
        """Take a station to be driven some other way from now on."""
        self._heard_ms.pop(station, None)
        self._given.pop(station, None)
        self._adopt({name: mount for name, mount in self._mounts.items() if name != station})

    def heard_ms(self) -> dict[str, int | None]:
        """Return when each was last heard, or None if that was before a restart or a clock step."""
        return {name: self._heard_ms.get(name) for name in self._mounts}

    def unheard(self, stations: Iterable[str], since_ms: int) -> set[str]:
        """Return those of the stations whose mounts are not known to have spoken after a time."""
        return {n for n in self._mounts.keys() & stations if self._heard_ms.get(n, -1) <= since_ms}

    def lost(self, stations: Iterable[str], since_ms: int) -> set[str]:
        """Return the `unheard`, but only if the controller has been listening since that time."""
        return self.unheard(stations, since_ms) if self._listening_since_ms <= since_ms else set()

    def may_have_spoken(self, station: str, since_ms: int) -> bool:
        """Return whether a mount spoke after a time, or has a trouble that may be that recent."""
        undated_ms = self._listening_since_ms if station in self.troubles else -1
        return self._heard_ms.get(station, undated_ms) > since_ms

    def save(self) -> None:
        """Write any change to the ledger, or keep it for later if the disk refuses."""
        if self._mounts is not self._saved:
            with contextlib.suppress(NotDurable):
                self._trail.keep_mounts(self._mounts)
                self._saved = self._mounts

    def _note(self, station: str, mount: Mount) -> None:
        if mount != self._mounts.get(station):
            self._adopt(self._mounts | {station: mount})

    def _adopt(self, mounts: dict[str, Mount]) -> None:
        self._mounts, each = mounts, sorted(mounts.items())
        self.troubles = {name: mount.trouble for name, mount in each if mount.trouble}
        self.own_outages = tuple(
            Outage(name=name, start_ms=start_ms, end_ms=end_ms)
            for name, mount in each
            for start_ms, end_ms in mount.outages
        )
        self._alarms.set(Alarm.UNFIT_MOUNT, tuple(map(": ".join, self.troubles.items())))
