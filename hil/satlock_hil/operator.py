"""The bench's operator, who steps in when a fault says so, and deals with what the status shows."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

from satlock_core.mission.mission import Mission
from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire import messages as m
from satlock_core.wire.client import content_id
from satlock_hil.faults.fault import Fault
from satlock_hil.judge.contacts.judge import ContactJudge
from satlock_hil.judge.judge import Judge
from satlock_hil.judge.reference import KnownPlan

Answer = TypeVar("Answer", bound=m.Message)
_NOTICED_FOR_AS_LONG = ("false-report", "clock-step")


class Command(Protocol):
    def __call__(self, message: m.Message, answer: type[Answer]) -> Answer:
        """Send a request to the controller, and return its answer."""


class Operator:
    def __init__(self, mission: Mission, judge: Judge, command: Command) -> None:
        self._mission, self._judge, self._command = mission, judge, command
        self._noticed_slots = 0

    def acknowledge_in_time(self, faults: Sequence[Fault]) -> None:
        """Acknowledge the notices, once the trouble is over and has been seen."""
        self._noticed_slots = self._noticed_slots + 1 if self._judge.awaits_operator else 0
        if self._noticed_slots > 1 and not any(f.kind in _NOTICED_FOR_AS_LONG for f in faults):
            self._command(m.Acknowledge(clock=True), m.Done)
            self._judge.acknowledged()
            self._noticed_slots = 0

    def declare_outages(self, faults: Sequence[Fault]) -> None:
        """Bring the controller's outages into line with the faults that are active.

        A satellite's outage states its end, and is added to its others if the controller keeps
        several. A station's lasts until the operator clears it.
        """
        mission, given = self._mission, self._judge.operator.outages
        wanted: dict[str, tuple[m.Outage, ...]] = {g: () for g in mission.stations if g in given}
        for fault in sorted((f for f in faults if f.kind == "outage"), key=lambda f: f.end_slot):
            if name := fault.satellite:
                span = mission.time_ms(fault.slot), mission.time_ms(fault.end_slot)
                others = wanted.get(name, ()) if self._judge.can.guards_stations else ()
                wanted[name] = (*others, m.Outage(name=name, start_ms=span[0], end_ms=span[1]))
            everywhere = () if fault.satellite else mission.stations
            for name in [fault.station] if fault.station else everywhere:
                wanted[name] = (m.Outage(name=name),)
        for name, outages in wanted.items():
            if given.get(name) != outages:
                first, *more = outages or [m.Outage(name=name, end_ms=0)]
                self._command(first, m.Done)
                for outage in more:
                    self._command(outage.model_copy(update={"add": True}), m.Done)
                given[name] = outages

    def reconcile(self, satellite: str, slot: int) -> bool:
        """Look at a satellite's books, and accept its inventory if that differs from the ledger."""
        assert isinstance(self._judge, ContactJudge)
        books = self._command(m.BooksRequest(satellite=satellite), m.Books)
        if not books.differences or books.inventory_ms is None:
            return False
        before = self._command(m.StatusRequest(pools=True), m.Status)
        accept = m.Reconcile(satellite=satellite, accept=True, note="the harness's operator")
        self._command(accept, m.Done)
        after = self._command(m.StatusRequest(pools=True), m.Status)
        self._judge.reconciled(slot, books, before, after)
        return True

    def cancel(self, known: KnownPlan, slot: int) -> None:
        """Cancel the plan just before a slot."""
        self._command(m.Cancel(plan=content_id(encode_plan(known.plan))), m.Done)
        self._judge.cancelled(known, slot)
