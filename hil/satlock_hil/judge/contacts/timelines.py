"""Timelines go only to devices that ask, agree with each other, and keep the rules."""

from satlock_core.contacts.contact import Contact, Contacts
from satlock_core.contacts.mission import ContactMission
from satlock_core.contacts.scoring import broken_contact_rules
from satlock_core.times import iso
from satlock_core.wire.messages import Command, Heartbeat, Timeline
from satlock_core.wire.messages import Contact as ToldContact
from satlock_hil.judge.evidence import Exchange
from satlock_hil.judge.reference import ContactName
from satlock_hil.judge.verdict import Verdict

Device = tuple[str, str]
"""A device is "satellite" or "station", with its name."""


class TimelineCheck:
    def __init__(self, verdict: Verdict, mission: ContactMission) -> None:
        self._verdict, self._mission = verdict, mission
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

    def see(self, exchange: Exchange, slot: int) -> None:
        """Take in the timelines of an exchange. `slot` is the latest that has begun."""
        asking: set[Device] = set()
        for beat in (message for message in exchange.sent if isinstance(message, Heartbeat)):
            asking |= {("satellite", name) for name in beat.satellites if beat.timelines}
            asking |= {("station", name) for name in beat.stations}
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

    def forget_revisions(self) -> None:
        """Let the revisions fall, as those of a restored ledger must after a clock was ahead."""
        self._latest.clear()

    def in_force(self, slot: int) -> set[Contact]:
        """Return the contacts that are not over, as far as the current timelines show them."""
        told = (self._told.get(device, {}) for device in self.current)
        return {name.until(end) for ends in told for name, end in ends.items() if end > slot}

    def check(self, slot: int) -> None:
        """Check the timelines against each other and the rules, once a slot's are all out."""
        if not self._changed:
            return
        self._changed, mission, in_force = False, self._mission, sorted(self.in_force(slot))
        for contact in in_force:
            for device in sorted(self.devices_of(contact) & self.current):
                if self._told.get(device, {}).get(ContactName.of(contact)) != contact.end:
                    words = self.in_words(contact)
                    self._fail("commands", slot, f"{device[1]} was not told alike of {words}")
        for broken in broken_contact_rules(mission, Contacts.of(in_force)) if in_force else ():
            self._verdict.fail("rules", broken)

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
        if earlier and timeline.revision < earlier.revision + (after != before):
            self._fail("commands", slot, f"the revision of {timeline.name}'s timeline did not rise")
        self._latest[device], self._told[device], self._changed = timeline, told, True
        if timeline.device == "satellite":
            self.ends |= {name: max(name.start, slot) for name in before} | told
        for name in after.keys() - before.keys() if device in self.current else ():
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
