"""The timelines that a station's controllers send, merged into one for its mounts."""

import logging
import zlib
from collections.abc import Callable, Iterable, Mapping

from pydantic import BaseModel

from satlock_core.contacts.spans import Spans, between, covered
from satlock_core.station.records import Records
from satlock_core.times import iso
from satlock_core.wire.messages import Contact, Timeline
from satlock_core.wire.outages import Outages, for_mounts
from satlock_core.wire.revisions import Revision

log = logging.getLogger("satlock")

_LEAD_MS = 60_000  # a bridge hands a contact to its mount this long before the start


class _Part(BaseModel):
    """What one controller last said."""

    contacts: tuple[Contact, ...] = ()
    terminals: int = 0


class _Saved(BaseModel):
    parts: dict[str, _Part] = {}
    merged: tuple[Contact, ...] = ()
    revision: int = 0
    revised_ms: int | None = None


class Timelines:
    """Each controller's last timeline stands, through silence and restarts, until it sends another.

    The merged timeline never has more contacts at once than the station has terminals. Where the
    controllers ask for more, granted time comes first, and then what the mounts already have.
    It has no moment in an outage of the station, whatever the controllers ask for.

    A saved timeline that is known to have missed a withdrawal does not stand after a restart.
    """

    def __init__(
        self,
        station: str,
        records: Records,
        controllers: Iterable[str],
        terminals: int | None,
        now_ms: int,
    ) -> None:
        self._station, self._records, self._terminals = station, records, terminals
        self._saved = saved = _Saved.model_validate(records.fact("timelines") or {})
        self._parts = {name: saved.parts[name] for name in controllers if name in saved.parts}
        reserve = records.reserve
        for name in list(self._parts):
            if reserve.may_have_lost or _key(name) in reserve.get("outdated"):
                log.warning("the saved timeline of %s may be out of date, so is not used", name)
                self.drop_all(name)
        self._interrupted: set[str] = set()
        """The orders that an unfit mount has already been taken off."""
        self._is_unsaved = False
        self._revisions: dict[str, int] = {}
        self._merged_from: object = None
        self._withheld: set[Contact] = set()
        revision = Revision(saved.revision, saved.revised_ms or saved.revision)
        self._issue(revision.after_restart(now_ms), saved.merged)

    @property
    def terminals(self) -> int:
        """The number that the site gave, or else the least that any controller's plan gives."""
        said = (part.terminals for part in self._parts.values() if part.terminals)
        return self._terminals or min(said, default=1)

    def has_heard(self, controller: str) -> bool:
        return controller in self._parts

    def take(self, controller: str, timeline: Timeline) -> None:
        """Let a timeline replace its controller's last, unless it is older."""
        if timeline.revision >= self._revisions.get(controller, 0):
            self._revisions[controller] = timeline.revision
            self._parts[controller] = _Part(
                contacts=tuple(one for one in timeline.contacts if one.station == self._station),
                terminals=timeline.terminals or self._parts.get(controller, _Part()).terminals,
            )

    def drop_ended(self, controller: str, now_ms: int) -> None:
        """Drop the ended contacts of a controller that is out of reach, and so cannot do it."""
        self._keep_only(controller, lambda one: one.end_ms > now_ms)

    def drop_all(self, controller: str) -> None:
        """Drop the contacts of a controller that may have withdrawn them, until it says more."""
        self._keep_only(controller, lambda _: False)

    def note_trouble(self, now_ms: int) -> None:
        """Take note that the mount has become unfit, and drop any contact that saw this before.

        A contact may be the trouble's cause. With no controller in reach to end it, the mount would
        otherwise be given it and taken off it again and again.
        """
        held = {one.order for one in self.merged.contacts if one.start_ms - _LEAD_MS <= now_ms}
        again = held & self._interrupted
        for controller in self._parts:
            self._keep_only(controller, lambda one: one.order not in again)
        self._interrupted = held

    def merge(self, granted: Mapping[str, Spans], now_ms: int, outages: Outages = ()) -> bool:
        """Bring `merged` up to date and save it, and return whether it changed.

        If the disk is full it changes all the same, since a mount must hear of a withdrawal.
        """
        before = self.merged
        ordered = (one for part in self._parts.values() for one in part.contacts)
        asked = for_mounts(ordered, outages, now_ms)
        if self._merged_from != (asked, self.terminals, granted):
            self._merged_from = asked, self.terminals, granted
            contacts = self._fitting(asked, granted)
            if (contacts, self.terminals) != (before.contacts, before.terminals):
                self._issue(self._revision.following(now_ms), contacts)
        self._save(now_ms)
        return self.merged is not before

    def _keep_only(self, controller: str, is_kept: Callable[[Contact], bool]) -> None:
        if part := self._parts.get(controller):
            contacts = tuple(filter(is_kept, part.contacts))
            self._parts[controller] = _Part(contacts=contacts, terminals=part.terminals)

    def _save(self, now_ms: int) -> None:
        """Save the timelines, or else note in the reserve whose saved ones give too much."""
        state = _Saved(
            parts=self._parts,
            merged=self.merged.contacts,
            revision=self._revision.number,
            revised_ms=self._revision.made_ms,
        )
        if state != self._saved and self._records.try_to_keep("timelines", state.model_dump()):
            self._saved = state
        if state != self._saved and not self._is_unsaved:
            log.error("cannot save the timelines; a restart will drop any that has lost a contact")
        self._is_unsaved = state != self._saved
        outdated = [
            _key(name)
            for name, part in self._saved.parts.items()
            if {one for one in part.contacts if one.end_ms > now_ms}
            - set(self._parts.get(name, _Part()).contacts)
        ]
        self._records.reserve.try_to_keep("outdated", outdated)

    def _fitting(
        self, contacts: Iterable[Contact], granted: Mapping[str, Spans]
    ) -> tuple[Contact, ...]:
        """Return as many of the contacts as the terminals can serve, in order of their start."""
        given = {(one.satellite, one.order) for one in self.merged.contacts}

        def precedence(one: Contact) -> tuple[bool, bool, int, str]:
            is_granted = between(granted.get(one.satellite, ()), one.end_ms - 1, one.end_ms)
            is_given = (one.satellite, one.order) in given
            return not is_granted, not is_given, one.start_ms, one.satellite

        asked = {(c.satellite, c.order): c for c in contacts}
        kept: list[Contact] = []
        withheld, terminals = set(), self.terminals
        for one in sorted(asked.values(), key=precedence):
            beside = between(((c.start_ms, c.end_ms) for c in kept), one.start_ms, one.end_ms)
            if covered(beside, terminals):
                withheld.add(one)
            else:
                kept.append(one)
        for one in withheld - self._withheld:
            log.error(
                "no mount is given the contact with %r at %s, since all the station's terminals "
                "are taken; if it has more than %d, give --terminals",
                one.satellite,
                iso(one.start_ms),
                terminals,
            )
        self._withheld = withheld
        return tuple(sorted(kept, key=lambda one: (one.start_ms, one.satellite)))

    def _issue(self, revision: Revision, contacts: tuple[Contact, ...]) -> None:
        self._revision = revision
        self.merged = Timeline(
            device="station",
            name=self._station,
            revision=revision.number,
            contacts=contacts,
            terminals=self.terminals,
        )


def _key(controller: str) -> int:
    """Return a short stand-in for an address, so that a large fleet fits in the reserve."""
    return zlib.crc32(controller.encode())
