"""The check that a controller obeys its operator's outages, and stops a cancelled plan."""

from collections.abc import Set

from satlock_core.mission.mission import Mission
from satlock_core.wire.messages import Outage, Status
from satlock_hil.judge.verdict import Verdict


class OperatorCheck:
    """This goes by what the operator said, whatever the status shows of it."""

    def __init__(self, verdict: Verdict, mission: Mission) -> None:
        self._verdict, self._mission = verdict, mission
        self.outages: dict[str, tuple[Outage, ...]] = {}
        """All the outages that the bench's operator has given each name, and not replaced."""
        self.slots_without_a_plan: set[int] = set()
        """The slots that were flown after a plan was cancelled, and before the next came."""

    def in_force(self, status: Status) -> list[Outage]:
        """Return every outage. Only the status has those of another operator."""
        others = [one for one in status.outages if one.name not in self.outages]
        return others + [one for given in self.outages.values() for one in given]

    def out_of_service(self, slot: int, status: Status) -> set[str]:
        """Return the devices that are out in a slot."""
        start_ms, end_ms = self._mission.time_ms(slot), self._mission.time_ms(slot + 1)
        return {
            o.name for o in self.in_force(status) if o.start_ms < end_ms and start_ms < o.end_ms
        }

    def check_outages(self, slot: int, status: Status, at_work: Set[str]) -> None:
        """Check that the status lists each outage, and that no device `at_work` is in one."""
        for name, given in self.outages.items():
            shown = {one for one in status.outages if one.name == name}
            if shown != {one for one in given if one.end_ms > status.time_ms}:
                self._fail(slot, f"the status does not show the outage of {name} as it was given")
        for name in sorted(at_work & self.out_of_service(slot, status)):
            self._fail(slot, f"{name} has work, though it is out of service")

    def check_cancelled(self, slot: int, at_work: Set[str], *, paired: bool) -> None:
        """Check that nothing was ordered in a slot whose plan had been cancelled."""
        self.slots_without_a_plan.add(slot)
        if at_work:
            self._fail(slot, f"{min(at_work)} has work, though the plan was cancelled")
        if paired:
            self._fail(slot, "key was paired, though the plan was cancelled")

    def _fail(self, slot: int, what: str) -> None:
        self._verdict.fail("operator", f"slot {slot}: {what}")
