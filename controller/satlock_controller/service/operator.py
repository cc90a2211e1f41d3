"""An operator's requests to a running controller. Each goes into the trail with its key."""

import logging

from satlock_controller.service.access import Sender
from satlock_controller.service.alarms import Notices
from satlock_controller.service.health import Health
from satlock_controller.service.reconciling import Demands, Reconciler
from satlock_controller.service.reports import ReportIntake, require_known
from satlock_controller.service.timelines import Device
from satlock_controller.service.withdrawals import Withdrawals
from satlock_controller.storage.database import NotDurable
from satlock_controller.storage.ledger import Ledger
from satlock_controller.storage.trail import Author
from satlock_core.errors import suggest
from satlock_core.wire.messages import (
    Acknowledge,
    Done,
    Outage,
    Reconcile,
    Refused,
    Report,
    Retire,
    Ruling,
)
from satlock_core.wire.outages import (
    added,
    not_durable,
    release_reserved,
    retired_in_words,
    revised,
    takes_out,
)

log = logging.getLogger("satlock")


class OperatorRequests:
    def __init__(
        self,
        ledger: Ledger,
        health: Health,
        notices: Notices,
        intake: ReportIntake,
        reconciler: Reconciler,
        withdrawals: Withdrawals,
    ) -> None:
        self._ledger, self._health, self._notices, self._intake = ledger, health, notices, intake
        self._reconciler, self._withdrawals = reconciler, withdrawals

    def outage(self, outage: Outage, now_ms: int, sender: Sender) -> Done:
        """Take a device out of service or put it back, and return what was done.

        If the disk is full the device is taken out all the same, but nothing is put back.
        """
        known = {name for kind, name in self._ledger.names if kind != "demand"}
        if outage.name not in known:
            advice = suggest(outage.name, sorted(known)) if known else "upload a plan first"
            raise Refused("unknown-name", f"no station or satellite is {outage.name!r}; {advice}")
        is_station = ("station", outage.name) in self._ledger.names
        device: Device = ("station" if is_station else "satellite", outage.name)
        outages = revised(self._health.outages, outage, now_ms)
        done = self._withdrawals.answer(device, outage, outages, now_ms)
        reserve = self._ledger.database.reserve
        try:
            with self._ledger.database.writing():
                self._ledger.trail.keep_outages(outage.name, outages)
                self._record(now_ms, sender, "outage", done.detail)
        except NotDurable as error:
            if not takes_out(outage, now_ms):
                raise
            self._health.note_outages(added(self._health.outages, outage, now_ms))
            raise not_durable(outage, error, reserve, now_ms) from None
        self._health.note_outages(outages)
        release_reserved(reserve, outage.name)
        return done

    def retire(self, request: Retire, now_ms: int, sender: Sender) -> str:
        """Stop waiting for a station's mount to be heard, and return what was done."""
        name = request.station
        require_known(self._ledger, "station", name)
        if name not in self._health.mounts.heard_ms():
            return f"{name} has no bridge to retire"
        if sender.spooled and self._health.mounts.may_have_spoken(name, sender.spooled.written_ms):
            raise Refused(
                "stale",
                f"{name} may have been heard since this was written; send it again if it holds",
            )
        detail = retired_in_words(name, self._health.outages_after(now_ms), now_ms)
        with self._ledger.database.writing():
            self._ledger.trail.drop_mount(name)
            self._record(now_ms, sender, "retire", detail)
        self._health.mounts.forget(name)
        return detail

    def acknowledge(self, request: Acknowledge, now_ms: int, sender: Sender) -> str:
        """Clear notices, void the later slots if asked to, and return what was done."""
        with self._ledger.database.writing():
            count = self._ledger.trail.acknowledge(now_ms, request.numbers)
            detail = f"{count} {'notice' if count == 1 else 'notices'} acknowledged"
            if request.clock:
                detail += f", and {self._ledger.void_slots_after(now_ms)} later slots made void"
            self._record(now_ms, sender, "acknowledge", detail)
        self._notices.reload()
        return detail

    def rule(self, ruling: Ruling, now_ms: int, sender: Sender) -> tuple[Report, str]:
        """Rule on a held report. Return that report, and what was done."""
        with self._ledger.database.writing():
            report, detail = self._intake.rule(ruling, now_ms)
            self._record(now_ms, sender, f"{ruling.action} report", detail)
        self._notices.reload()
        return report, detail

    def reconcile(self, request: Reconcile, demands: Demands, now_ms: int, sender: Sender) -> str:
        """Put a satellite's books right, and return what was done."""
        author = Author(now_ms, sender.name, request.note or "an operator reconciled the books")
        with self._ledger.database.writing():
            detail = self._reconciler.reconcile(request, demands, author)
            note = f" ({request.note})" if request.note else ""
            self._record(now_ms, sender, "reconcile", detail + note)
        self._notices.reload()
        self._reconciler.follow_up(request.satellite, now_ms)
        return detail

    def _record(self, now_ms: int, sender: Sender, action: str, detail: str) -> None:
        self._ledger.trail.add_action(now_ms, sender.name, sender.public_key, action, detail)
        log.info("%s: %r", sender.name, detail)
