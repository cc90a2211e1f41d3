"""The notices that a contact's report can call for, by being dark or by never coming."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence, Set

from satlock_core.mission.mission import Mission
from satlock_core.wire.capabilities import Capabilities
from satlock_core.wire.messages import Report, SkyReading, Status
from satlock_hil.devices.terminals import Terminals
from satlock_hil.faults.fault import Fault
from satlock_hil.judge.alarms import Expected
from satlock_hil.judge.evidence import Exchange
from satlock_hil.judge.reference import ContactName

_PATIENCE_MS = 900_000
_REVIEW_MS = 10_000
_CONFUSING = ("clock-step", "restored-backup")
"""After these faults, the controller may miss a report of any contact, however recent."""


class ReportNotices:
    """Only a fault, or a real terminal, keeps a report away. A late lock is dark without one."""

    def __init__(
        self, mission: Mission, faults: Sequence[Fault], opening: Status, terminals: Terminals
    ) -> None:
        self._mission, self._has_faults, self._terminals = mission, bool(faults), terminals
        has_flown = opening.counters.get("slots", 0) > 0
        self._is_unsure = has_flown or any(fault.kind in _CONFUSING for fault in faults)
        self._is_timed = (
            Capabilities.of(opening).numbers_deliveries and not mission.coverage.has_gaps
        )
        self._sent: set[tuple[str, int]] = set()
        self._heard_ms = self._acknowledged_ms = 0
        self._clear_ms: Counter[str] = Counter()
        """The time of each station's latest reading of a clear sky."""
        self.darkness_has_cause = False

    def acknowledged(self) -> None:
        self._acknowledged_ms = self._heard_ms + self._mission.slot_ms

    def see(self, exchange: Exchange) -> None:
        self._heard_ms = exchange.time_ms
        for reading in (one for one in exchange.sent if isinstance(one, SkyReading) and one.clear):
            self._clear_ms |= Counter({reading.station: reading.time_ms or exchange.time_ms})
        for report in (one for one in exchange.sent if isinstance(one, Report)):
            self._sent.add((report.satellite, report.time_ms))
            was_clear = self._clear_ms[report.target] >= report.time_ms
            self.darkness_has_cause |= was_clear and not report.detections

    def unreported(
        self,
        now_ms: int,
        ends: Mapping[ContactName, int],
        receipted: Set[tuple[int, int]],
        expects_key: Callable[[ContactName], bool],
    ) -> Expected:
        """Return what is expected of `unreported-contact`, given the end of every contact."""
        if self._is_unsure or not (self._has_faults or self._terminals.real):
            return Expected.raised(must=False, may=self._is_unsure)
        mission, must, may = self._mission, False, False
        for name, end in ends.items():
            if end > name.start and (name.satellite, name.start) not in receipted:
                start_ms, due_ms = mission.time_ms(name.start), mission.time_ms(end) + _PATIENCE_MS
                may |= start_ms + _PATIENCE_MS <= now_ms
                must |= (
                    self._acknowledged_ms < due_ms <= now_ms - _REVIEW_MS
                    and (mission.satellites[name.satellite], start_ms) not in self._sent
                    and expects_key(name)
                )
        return Expected.raised(must=must and self._is_timed, may=may)
