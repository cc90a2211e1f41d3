"""Health on board, where a station is heard only while it is above the horizon."""

from satlock_controller.service.health import Health
from satlock_core.arrays import Floats
from satlock_core.contacts.mission import as_contacts
from satlock_core.mission.mission import Mission
from satlock_core.plan.plan import Plan

_PATIENCE_MS = 60_000


class OnboardHealth(Health):
    """A station's silence counts only during one of its passes."""

    def __init__(self) -> None:
        super().__init__()
        self._passing: set[str] = set()

    def sky(self, plan: Plan, slot: int) -> Floats:
        mission = as_contacts(plan.mission)
        passes = mission.passes
        during = (passes.first < slot) & (slot < passes.end - 1)
        self._passing = {mission.stations[g] for g in passes.station[during]}
        return super().sky(plan, slot)

    def alarm(self, name: str, about: tuple[str, ...]) -> None:
        if name == "stale-sky":
            about = tuple(station for station in about if station in self._passing)
        elif name == "unconfirmed-pairing" and not self._passing:
            about = ()
        super().alarm(name, about)

    def _silent_telescopes(self, mission: Mission, slot: int, out: set[str]) -> set[str]:
        """A radio loses messages, and one lost heartbeat must not cut a contact."""
        explained = out | ({*mission.stations} - self._passing)
        return super()._silent_telescopes(
            mission, slot - _PATIENCE_MS // mission.slot_ms, explained
        )
