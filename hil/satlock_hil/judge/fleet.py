"""The verdict on a fleet: each controller's own, and that no terminal is held twice among them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from satlock_core.contacts.contact import Contact
from satlock_core.contacts.spans import Span, between, covered
from satlock_core.mission.mission import Mission
from satlock_core.times import iso
from satlock_core.wire.messages import Status
from satlock_hil.judge.judge import Judge
from satlock_hil.judge.reference import ContactName
from satlock_hil.judge.verdict import Verdict


class FleetJudge:
    """This judge joins the controllers' verdicts, and checks that no terminal is held twice."""

    def __init__(self, mission: Mission, judges: Mapping[str, Judge]) -> None:
        """Take each controller's judge, under the name of the satellite that it is on board."""
        self._mission, self._judges, self._verdict = mission, judges, Verdict()
        self._begun: dict[tuple[str, ContactName], int] = {}
        """Each satellite's contacts, with the slot up to which they were seen to be in force."""

    def decided(self, slot: int, name: str) -> None:
        """Check the terminals just after one controller has decided a slot.

        Orders for the future count too, since a device that hears no more follows them.
        """
        if len(self._judges) == 1:
            return
        for contact in self._judges[name].contacts_in_force(slot):
            if contact.start <= slot:
                self._begun[name, ContactName.of(contact)] = slot + 1
        judges = self._judges.items()
        self._check_overlaps([(n, c) for n, j in judges for c in j.contacts_in_force(slot)], slot)

    def conclude(self, closing: Sequence[Status]) -> Verdict:
        """Return the whole verdict. A failure on board begins with its satellite's name.

        A kill can hide a contact through its first slot, so the past is checked once more.
        """
        self._check_overlaps(
            [(name, one.until(end)) for (name, one), end in self._begun.items()], 0
        )
        for (name, judge), status in zip(self._judges.items(), closing, strict=True):
            self._verdict.include(judge.conclude(status), f"on {name}, " if name else "")
        return self._verdict

    def _check_overlaps(self, held: list[tuple[str, Contact]], from_slot: int) -> None:
        """Fail any time in which more satellites hold a station than it has terminals."""
        mission = self._mission
        spans: defaultdict[int, defaultdict[str, list[Span]]] = defaultdict(
            lambda: defaultdict(list)
        )
        for name, contact in held:
            spans[contact.station][name].append((contact.start, contact.end))
        for station, by_satellite in spans.items():
            each_once = (span for own in by_satellite.values() for span in covered(own))
            overbooked = covered(each_once, mission.terminals[station] + 1)
            for start, _ in between(overbooked, from_slot, mission.slots):
                when = iso(mission.time_ms(start))
                self._verdict.fail("rules", f"{mission.stations[station]} is held twice at {when}")
