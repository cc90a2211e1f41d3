"""The timelines that a station's controllers send, merged into one for its mounts."""

import logging
from collections.abc import Iterable, Mapping

from pydantic import BaseModel

from satlock_core.contacts.spans import Spans, between, covered
from satlock_core.station.records import Records
from satlock_core.times import iso
from satlock_core.wire.messages import Contact, Timeline
from satlock_core.wire.outages import Outages, for_mounts
from satlock_core.wire.revisions import Revision

log = logging.getLogger("satlock")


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
        if part := self._parts.get(controller):
            contacts = tuple(one for one in part.contacts if one.end_ms > now_ms)
            self._parts[controller] = _Part(contacts=contacts, terminals=part.terminals)

    def merge(self, granted: Mapping[str, Spans], now_ms: int, outages: Outages = ()) -> bool:
        """Bring `merged` up to date and save it, and return whether it changed.

        If the disk is full it changes all the same, since a mount must hear of a withdrawal.
        """
        before = self.merged
        ordered = (one for part in self._parts.values() for one in part.contacts)
        asked = for_mounts(ordered, outages, now_ms)
        if self._merged_from != (asked, self.terminals, granted):
            self._merged_from = asked, self.terminals, granted
            if (contacts := self._fitting(asked, granted)) != before.contacts:
                self._issue(self._revision.following(now_ms), contacts)
        state = _Saved(
            parts=self._parts,
            merged=self.merged.contacts,
            revision=self._revision.number,
            revised_ms=self._revision.made_ms,
        )
        if state != self._saved and self._records.try_to_keep("timelines", state.model_dump()):
            self._saved = state
        return self.merged is not before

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
            device="station", name=self._station, revision=revision.number, contacts=contacts
        )
