"""Timelines go only to devices that ask, agree with each other, and keep the rules.

A station's has the orbits of the plan that is flown, and no moment in an outage of either end.
"""

from collections.abc import Iterable, Sequence

from satlock_core.contacts.contact import Contact, Contacts
from satlock_core.contacts.mission import ContactMission
from satlock_core.contacts.scoring import broken_contact_rules
from satlock_core.mission.mission import Mission
from satlock_core.times import iso
from satlock_core.wire.capabilities import Capabilities
from satlock_core.wire.messages import Command, Heartbeat, Outage, Timeline
from satlock_core.wire.messages import Contact as ToldContact
from satlock_hil.judge.evidence import Exchange
from satlock_hil.judge.reference import ContactName
from satlock_hil.judge.verdict import Verdict

Device = tuple[str, str]
"""A device is "satellite" or "station", with its name."""


class TimelineCheck:
    def __init__(self, verdict: Verdict, mission: ContactMission, can: Capabilities) -> None:
        self._verdict, self._mission, self._guards = verdict, mission, can.guards_stations
        self._bars: Sequence[Outage] = ()
        self.withheld: set[ContactName] = set()
        """The contacts of which a station may rightly have been given less than its satellite."""
        self._latest: dict[Device, Timeline] = {}
        self._told: dict[Device, dict[ContactName, int]] = {}
        """The end of each contact in a device's latest timeline."""
        self._asked: set[Device] = set()
        self._changed = False
        self.current: set[Device] = set()
        """The controller can reach these devices, so each revision of theirs is seen at once."""
        self.ends: dict[ContactName, int] = {}
        """The end of every contact, as last ordered. One that was withdrawn ends at its start."""
        self.ids: dict[ContactName, str] = {}
        self._used_ids: set[str] = set()
        self.added: set[ContactName] = set()
        """The contacts that are known to be new since this was last emptied."""

    def bar(self, outages: Sequence[Outage]) -> None:
        """Take note of all the spans in which a station's timeline may have nothing."""
        if self._guards and outages != self._bars:
            self._bars, self._changed = outages, True

    def see(self, exchange: Exchange, slot: int) -> None:
        """Take in the timelines of an exchange. `slot` is the latest that has begun."""
        asking: set[Device] = set()
        for beat in (message for message in exchange.sent if isinstance(message, Heartbeat)):
            asking |= {("satellite", name) for name in beat.satellites if beat.timelines}
            asking |= {("station", name) for name in beat.stations}
            asking |= {("station", name) for name in beat.troubles if self._guards}
        self._asked |= asking
        if not exchange.whole:
            self.current = set()
        unanswered = set(asking)
        for reply in exchange.replies:
            if isinstance(reply, Timeline):
                unanswered.discard((reply.device, reply.name))
                self._take(reply, slot)
            elif isinstance(reply, Command) and slot >= 0:
                self._fail("commands", slot, f"{reply.satellite} got a slot's command")
        if exchange.whole:
            for _, name in sorted(unanswered):
                self._fail("commands", slot, f"{name} asked for its timeline, and got none")
            self._changed |= not asking <= self.current
            self.current |= asking
            self._check_bars(slot)

    def forget_revisions(self) -> None:
        """Let the revisions fall, as those of a restored ledger must after a clock was ahead."""
        self._latest.clear()

    def in_force(self, slot: int) -> set[Contact]:
        """Return the contacts that are not over, as far as the current timelines show them."""
        satellites = self._mission.satellites
        return {
            name.until(end)
            for device in self.current
            for name, end in self._told.get(device, {}).items()
            if end > slot
            and (
                device[0] == "satellite"
                or ("satellite", satellites[name.satellite]) not in self.current
            )
        }

    def as_shown(self, contacts: Iterable[Contact], slot: int) -> set[Contact]:
        """Return what `in_force` would give, if these contacts were the ones ordered."""
        shown = set()
        for contact in contacts:
            kinds = {kind for kind, _ in self.devices_of(contact) & self.current}
            end = contact.end if "satellite" in kinds else self._station_end(contact, slot)
            if kinds and end > slot:
                shown.add(contact._replace(end=end))
        return shown

    def may_be_hidden(self, contact: Contact) -> bool:
        """Return whether only a station shows a contact, and an outage has touched it there."""
        satellite = "satellite", self._mission.satellites[contact.satellite]
        return satellite not in self.current and ContactName.of(contact) in self.withheld

    def check(self, slot: int) -> None:
        """Check the timelines against each other and the rules, once a slot's are all out."""
        if not (self._changed or self._bars):
            return
        self._changed, mission, in_force = False, self._mission, sorted(self.in_force(slot))
        for device in sorted(one for one in self.current if one[0] == "station"):
            told = {name: end for name, end in self._told.get(device, {}).items() if end > slot}
            own = (one for one in in_force if device in self.devices_of(one))
            ends = {ContactName.of(one): self._station_end(one, slot) for one in own}
            right = {name: end for name, end in ends.items() if end > slot}
            for name, end in sorted(told.items() ^ right.items()):
                words = self.in_words(name.until(end))
                self._fail("commands", slot, f"{device[1]} was not told alike of {words}")
        for broken in broken_contact_rules(mission, Contacts.of(in_force)) if in_force else ():
            self._verdict.fail("rules", broken)

    def check_orbits(self, slot: int, planned: Mission) -> None:
        """Check that each station has its satellites' lines from the plan that is being flown."""
        lines = (
            dict(zip(planned.satellites, planned.geometry.tles, strict=False))
            if planned.geometry
            else {}
        )
        for device in sorted(
            one for one in self.current & self._latest.keys() if one[0] == "station"
        ):
            for told in self._latest[device].contacts:
                if told.end_ms > self._mission.time_ms(slot) and told.tle != lines.get(
                    told.satellite, ""
                ):
                    wrong = "another orbit than the plan's" if told.tle else "no orbit"
                    self._fail(
                        "commands", slot, f"{device[1]} was given {wrong} for {told.satellite}"
                    )

    def contacts(self) -> Contacts:
        """Return every contact that was ordered and not withdrawn, in order of their start."""
        begun = (name.until(end) for name, end in self.ends.items() if end > name.start)
        return Contacts.of(begun).in_order()

    def devices_of(self, contact: Contact) -> set[Device]:
        mission = self._mission
        satellite, station = (
            mission.satellites[contact.satellite],
            mission.stations[contact.station],
        )
        return {("satellite", satellite), ("station", station)}

    def in_words(self, contact: Contact) -> str:
        mission = self._mission
        link = f"{mission.stations[contact.station]} by {mission.satellites[contact.satellite]}"
        return f"{link} in slots {contact.start} to {contact.end}"

    def _barred_from_ms(self, link: tuple[str, str], start_ms: int, end_ms: int) -> int | None:
        """Return the start of the first outage, of either end of a link, that overlaps a span."""
        own = (one for one in self._bars if one.name in link)
        return min(
            (o.start_ms for o in own if max(o.start_ms, start_ms) < min(o.end_ms, end_ms)),
            default=None,
        )

    def _station_end(self, contact: Contact, slot: int) -> int:
        """Return the end that a station should have for a contact, or 0 if it should have none."""
        mission = self._mission
        link = mission.satellites[contact.satellite], mission.stations[contact.station]
        left_ms = mission.time_ms(max(slot, contact.start)), mission.time_ms(contact.end)
        if (from_ms := self._barred_from_ms(link, *left_ms)) is None:
            return contact.end
        locked = contact.start + int(mission.setup_slots[contact.station])
        return mission.slot_at(from_ms) if from_ms > mission.time_ms(max(slot, locked)) else 0

    def _check_bars(self, slot: int) -> None:
        """Check that no station that can be told has anything in an outage, even for a moment."""
        if not self._bars:
            return
        known = self.ends | {
            n: e for told in self._told.values() for n, e in told.items() if n not in self.ends
        }
        self.withheld |= {
            name
            for name, end in known.items()
            if end > slot and self._station_end(name.until(end), slot) != end
        }
        # Late in a slot, the controller may already be past the end of an outage.
        next_ms = self._mission.time_ms(slot + 1)
        for device in sorted(
            one for one in self.current & self._latest.keys() if one[0] == "station"
        ):
            for told in self._latest[device].contacts:
                link, left_ms = (told.satellite, told.station), max(told.start_ms, next_ms - 1)
                if self._barred_from_ms(link, left_ms, told.end_ms) is not None:
                    what = f"{device[1]} keeps a contact with {told.satellite} in an outage"
                    self._fail("operator", slot, what)

    def _take(self, timeline: Timeline, slot: int) -> None:
        device = timeline.device, timeline.name
        if (earlier := self._latest.get(device)) == timeline:
            return
        if device not in self._asked and slot >= 0:
            self._fail("commands", slot, f"{timeline.name} got a timeline, which it does not take")
        before = {name: end for name, end in self._told.get(device, {}).items() if end > slot}
        named = ((self._name(one, device, slot), one.end_ms) for one in timeline.contacts)
        told = {name: self._mission.slot_at(end_ms) for name, end_ms in named if name}
        after = {name: end for name, end in told.items() if end > slot}
        # An earlier release changes all but the times of contacts under the same revision.
        if earlier and timeline.revision < earlier.revision + (self._guards or after != before):
            self._fail("commands", slot, f"the revision of {timeline.name}'s timeline did not rise")
        self._latest[device], self._told[device], self._changed = timeline, told, True
        if timeline.device == "satellite":
            self.ends |= {name: max(name.start, slot) for name in before} | told
        given_back = self.withheld if timeline.device == "station" else set()
        for name in after.keys() - before.keys() - given_back if device in self.current else ():
            self.added.add(name)
            if name.start < slot:
                self._fail(
                    "rules", slot, f"{self.in_words(name.until(told[name]))} began in the past"
                )

    def _name(self, contact: ToldContact, device: Device, slot: int) -> ContactName | None:
        """Check the fields of a timeline's entry, and return its name if it is of this flight."""
        mission = self._mission
        own = {("satellite", contact.satellite), ("station", contact.station)}
        if contact.start_ms < mission.start_ms and slot < 0:
            return None  # left from an earlier flight
        words = f"{contact.station} by {contact.satellite} from {iso(contact.start_ms)}"
        s, g = (
            mission.satellite_index.get(contact.satellite),
            mission.target_index.get(contact.station),
        )
        if s is None or g is None or device not in own:
            self._fail("rules", slot, f"{device[1]} cannot take part in {words}")
            return None
        name = ContactName(s, g, mission.slot_at(contact.start_ms))
        right = {
            "start_ms": mission.time_ms(name.start),
            "end_ms": mission.time_ms(mission.slot_at(contact.end_ms)),
            "setup_ms": int(mission.setup_slots[g]) * mission.slot_ms,
        }
        if device[0] == "station" and any(one.start_ms == contact.end_ms for one in self._bars):
            del right["end_ms"]
        for field, value in right.items():
            if (found := getattr(contact, field)) != value:
                self._fail("commands", slot, f"{words} has {field} {found}, not {value}")
        shared = name not in self.ids and contact.order in self._used_ids
        if self.ids.setdefault(name, contact.order) != contact.order or shared or not contact.order:
            self._fail("commands", slot, f"{words} has no lasting identity of its own")
        self._used_ids.add(self.ids[name])
        return name

    def _fail(self, check: str, slot: int, what: str) -> None:
        self._verdict.fail(check, f"slot {slot}: {what}")
