"""The checks on a flight in which each satellite has its own controller."""

from collections import Counter
from collections.abc import Sequence

from satlock.flights.onboard.satellite import Satellite
from satlock_core.arrays import Ints
from satlock_core.contacts.mission import ContactMission
from satlock_core.contacts.scoring import broken_contact_rules
from satlock_core.contacts.spans import between, covered
from satlock_core.times import iso
from satlock_hil.faults.fault import Fault
from satlock_hil.judge.judge import RECOVERY_SLOTS
from satlock_hil.judge.verdict import Verdict

_SILENCE_ALARMS = {"stale-sky", "silent-station", "silent-terminal", "unconfirmed-pairing"}
_NOT_MADE = ("commands", "choices", "clock", "counters", "recovery")
_NOT_INJECTED = {"clock-step": "clock", "false-report": "receipts"}


class FleetJudge:
    def __init__(
        self, mission: ContactMission, faults: Sequence[Fault], fleet: Sequence[Satellite]
    ) -> None:
        self._mission, self._fleet, self._verdict = mission, fleet, Verdict()
        self._faults = [fault for fault in faults if fault.kind not in ("cloud", *_NOT_INJECTED)]
        for check in _NOT_MADE:
            self._verdict.skip(check, "it is not made on board")
        if self._faults:
            self._verdict.skip("alarms", "on board, a fault's own alarm is not checked")
        for kind in _NOT_INJECTED.keys() & {fault.kind for fault in faults}:
            self._verdict.skip(_NOT_INJECTED[kind], f"{kind} is left out on board")

    def decided(self, slot: int, satellite: Satellite) -> None:
        """Orders for the future count too, since a device that hears no more would follow them."""
        mission, now_ms = self._mission, self._mission.time_ms(slot)
        for station in {contact.station for contact in satellite.ordered}:
            spans = [
                (contact.start_ms, contact.end_ms)
                for one in self._fleet
                for contact in one.ordered
                if contact.station == station
            ]
            too_many = mission.terminals[mission.target_index[station]] + 1
            for start_ms, _ in between(covered(spans, too_many), now_ms, mission.end_ms):
                self._verdict.fail("rules", f"{station} is held twice at {iso(start_ms)}")
        if not any(f.slot <= slot <= f.end_slot + RECOVERY_SLOTS for f in self._faults):
            for alarm in _SILENCE_ALARMS & satellite.status.alarms.keys():
                self._verdict.fail("alarms", f"{satellite.name} has {alarm} at {iso(now_ms)}")

    def conclude(self, contacts: Ints) -> Verdict:
        for broken in broken_contact_rules(self._mission, contacts):
            self._verdict.fail("rules", broken)
        for satellite in self._fleet:
            self._check_ledger(satellite)
        return self._verdict

    def _check_ledger(self, satellite: Satellite) -> None:
        status, terminals = satellite.status, satellite.terminals
        made: Counter[str] = Counter()
        for report, bits in terminals.key_bits.items():
            made[report.target] += bits
        counted = Counter({pool.station: pool.in_bits for pool in status.pools})
        left = {pool.station: pool.left_bits for pool in status.pools}
        paired_bits = sum(pairing.bits for pairing in terminals.pairings)
        stations = self._mission.stations
        unpaired = [
            demand.name
            for demand in self._mission.demands
            if min(left.get(stations[end], 0) for end in demand.ends) > len(self._mission.demands)
        ]
        killed = any(fault.kind == "controller-kill" for fault in self._faults)
        for check, wrong, what in (
            ("receipts", terminals.unacknowledged, "has reports with no receipt"),
            ("ledger", made.total() != counted.total(), "counts other key than was made"),
            ("pools", made != counted, "has other pools than its terminal"),
            ("pairings", paired_bits != status.delivered_bits, "counts other key than was paired"),
            ("pairings", unpaired, "ends with key that it could pair"),
            ("confirmations", paired_bits != status.confirmed_bits, "has unconfirmed pairings"),
            ("deadlines", status.counters["missed_slots"] and not killed, "missed slots"),
        ):
            if wrong:
                self._verdict.fail(check, f"{satellite.name} {what}")
