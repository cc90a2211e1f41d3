"""The faults that cannot be injected into some flights, and the check that is then skipped."""

from collections.abc import Sequence, Set
from typing import NamedTuple

from satlock_core.mission.mission import Mission
from satlock_core.wire.capabilities import Capabilities
from satlock_hil.faults.fault import OF_DELIVERIES, OF_KEY_MANAGERS, Fault

TOO_OLD = "the controller is of the first release, which has no "
CHECK_OF = {
    "clock-step": "clock",
    "false-report": "receipts",
    "outage": "operator",
    "cancel": "operator",
    "released-terminal": "pairings",
    **dict.fromkeys(OF_KEY_MANAGERS, "stock"),
    **dict.fromkeys(OF_DELIVERIES, "deliveries"),
}
"""The kinds that can be left out. The first release can answer none of them."""


class Setting(NamedTuple):
    """All about one controller's flight that settles which faults it can have."""

    mission: Mission
    can: Capabilities
    real_time: bool
    on_the_ground: bool
    has_plan: bool
    numbered: Set[str]
    """The satellites whose terminals take deliveries."""

    def why_left_out(self, fault: Fault, others: Sequence[Fault]) -> str:
        """Return why a fault must be left out, or nothing."""
        kind = fault.kind
        struck = set([fault.satellite] if fault.satellite else self.mission.satellites)
        if kind == "released-terminal":
            return "this ledger has deliveries of that terminal" * bool(struck & self.numbered)
        if kind in CHECK_OF and not self.can.keeps_notices:
            return TOO_OLD + "response to it"
        if kind == "clock-step" and self.real_time:
            return "the bench cannot set a real clock"
        if kind in OF_KEY_MANAGERS and self.mission.has_use and not self.on_the_ground:
            return "a controller on board hears no key manager"
        if kind in ("cancel", "restored-backup") and not self.has_plan:
            return "the bench does not have the plan, so it could not send it again"
        if kind in OF_DELIVERIES and self.mission.unit != "contact":
            return "only a mission of contacts has deliveries"
        if kind in ("short-block", "lost-key-store", "restored-backup") and struck - self.numbered:
            return "the controller or a terminal is of a release without deliveries"
        if kind == "restored-backup" and any(
            one.kind == kind and one.slot < fault.slot <= one.end_slot for one in others
        ):
            return "an earlier backup had yet to be restored"
        return ""
