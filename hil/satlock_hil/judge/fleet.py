"""The verdict on a fleet: each controller's own, and that no terminal is held twice among them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from satlock_core.contacts.spans import Span, between, covered
from satlock_core.mission.mission import Mission
from satlock_core.times import iso
from satlock_core.wire.messages import Status
from satlock_hil.judge.judge import Judge
from satlock_hil.judge.verdict import Verdict


class FleetJudge:
    """This judge joins the controllers' verdicts, and checks that no terminal is held twice."""

    def __init__(self, mission: Mission, judges: Mapping[str, Judge]) -> None:
        """Take each controller's judge, under the name of the satellite that it is on board."""
        self._mission, self._judges, self._verdict = mission, judges, Verdict()

    def check_terminals(self, slot: int) -> None:
        """Check that no terminal is held twice from this slot on, as devices follow old orders."""
        if len(self._judges) == 1:
            return
        mission = self._mission
        spans: defaultdict[int, list[Span]] = defaultdict(list)
        for judge in self._judges.values():
            contacts = judge.contacts_in_force(slot)
            for station in {contact.station for contact in contacts}:
                spans[station] += covered(
                    (c.start, c.end) for c in contacts if c.station == station
                )
        for station, held in spans.items():
            overbooked = covered(held, mission.terminals[station] + 1)
            for start, _ in between(overbooked, slot, mission.slots):
                when = iso(mission.time_ms(start))
                self._verdict.fail("rules", f"{mission.stations[station]} is held twice at {when}")

    def conclude(self, closing: Sequence[Status]) -> Verdict:
        """Return the whole verdict. A failure on board begins with its satellite's name."""
        for (name, judge), status in zip(self._judges.items(), closing, strict=True):
            self._verdict.include(judge.conclude(status), f"on {name}, " if name else "")
        return self._verdict
