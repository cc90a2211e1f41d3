"""Checking a controller from outside: by what it sends, and what it says of itself."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from satlock_core.arrays import Ints
from satlock_core.mission.mission import Mission
from satlock_core.mission.scoring import broken_rules, pointing_after
from satlock_core.wire.messages import Command, Report, Status
from satlock_hil.devices.terminals import Terminals, find_option
from satlock_hil.devices.truth import Truth
from satlock_hil.faults.fault import Fault
from satlock_hil.judge.verdict import CHECKS, Verdict

Reference = Callable[[int, Ints, Status], Sequence[int] | None]
"""From a slot, the pointing before it and the status: the options that a healthy controller
would choose, or None if that is not known."""

RECOVERY_SLOTS = 2
_PROBES = 3  # slots with options that are examined in full, at the start and after each fault
_MOST_FAILURES = 20


class Judge:
    def __init__(
        self, truth: Truth, faults: Sequence[Fault], opening: Status, reference: Reference | None
    ) -> None:
        self._truth, self._opening, self._reference = truth, opening, reference
        self._failures: dict[str, list[str]] = {name: [] for name in CHECKS}
        self._commands: dict[tuple[int, str], Command] = {}
        mission = truth.mission
        self.chosen: list[set[int]] = [set() for _ in range(mission.slots)]
        self._calm = np.ones(mission.slots, dtype=bool)
        for fault in faults:
            if fault.kind != "cloud":  # cloud is weather, which a healthy controller copes with
                self._calm[fault.slot : fault.end_slot + RECOVERY_SLOTS] = False
        busy = np.flatnonzero(self._calm & (np.diff(mission.options.slot_start) > 0))
        self.probed: set[int] = set()
        for since in (0, *(fault.end_slot for fault in faults)):
            self.probed |= {*busy[busy >= since][:_PROBES].tolist(), since + RECOVERY_SLOTS}
        self.probed = {slot for slot in self.probed if slot < mission.slots and self._calm[slot]}
        self._killed = any(fault.kind == "controller-kill" for fault in faults)

    def _fail(self, check: str, what: str) -> None:
        if len(self._failures[check]) < _MOST_FAILURES:
            self._failures[check].append(what)

    def see(self, command: Command) -> None:
        """Note a command as it leaves the controller, before any fault can touch it."""
        mission = self._truth.mission
        if command.time_ms < mission.start_ms:
            return
        slot = mission.slot_at(command.time_ms)
        earlier = self._commands.get((slot, command.satellite))
        if earlier == command:
            return
        if earlier:
            self._fail("rules", f"slot {slot}: {command.satellite} got two different commands")
        self._commands[slot, command.satellite] = command
        option = find_option(mission, command)
        if option is None or command.satellite not in command.satellites:
            self._fail("rules", f"slot {slot}: {command.satellite} cannot serve {command.target}")
        else:
            self.chosen[slot].add(option)

    def probe(self, slot: int, status: Status) -> None:
        """In a calm slot, just after its decision: is the controller wholly back to normal?"""
        mission = self._truth.mission
        # Handover charges can leave a link with no time at all, so no light is no sign of a fault.
        if alarms := sorted(set(status.alarms) - {"no-light"}):
            self._fail("recovery", f"slot {slot}: still alarmed by {', '.join(alarms)}")
        if status.slot is None or status.mode not in ("running", "degraded"):
            self._fail("recovery", f"slot {slot}: the controller is in mode {status.mode}")
            return
        pointing = pointing_after(mission, self.chosen[slot - 1] if slot else ())
        expected = self._reference(slot, pointing, status) if self._reference else None
        if expected is not None and set(expected) != self.chosen[slot]:
            found = sorted(self.chosen[slot])
            self._fail("recovery", f"slot {slot}: chose options {found}, not {list(expected)}")

    def audit(self, when: str, status: Status, terminals: Terminals) -> None:
        """The ledger holds at least what it acknowledged, and at most what was reported."""
        mission = self._truth.mission
        counted = _counted(status, mission)
        counted.subtract(_counted(self._opening, mission))
        reported = _claimed(terminals.reports, status.qber_abort)
        in_doubt = _claimed(terminals.unacknowledged.values(), status.qber_abort)
        for name in sorted(counted.keys() | reported.keys()):
            least, most = reported[name] - in_doubt[name], reported[name]
            if not least <= counted[name] <= most:
                self._fail(
                    "ledger",
                    f"{when}: {name} has {counted[name]} bits, but {least} were acknowledged "
                    f"and {most} reported",
                )
        for pool in status.pools:
            parts = pool.paired_bits, pool.left_bits, pool.dropped_bits
            if sum(parts) != pool.in_bits or min(parts) < 0:
                self._fail("pools", f"{when}: {pool.satellite} to {pool.station} does not balance")

    def conclude(self, status: Status, terminals: Terminals) -> Verdict:
        mission, sky = self._truth.mission, self._truth.sky
        self.audit("at the end", status, terminals)
        if terminals.unacknowledged:
            self._fail("ledger", f"{len(terminals.unacknowledged)} reports never got a receipt")
        if mission.relay.pooled_stations:
            self._check_pairings(status, terminals)
        for slot, chosen in enumerate(self.chosen):
            for broken in broken_rules(mission, slot, sorted(chosen)) if chosen else ():
                self._fail("rules", broken)
            for option in sorted(chosen) if self._calm[slot] else ():
                if not sky[slot, mission.options.stations_of(option)].all():
                    self._fail(
                        "recovery", f"slot {slot}: {mission.describe(option)[0]} was clouded"
                    )
        # A restart zeroes the counters.
        missed = status.counters["missed_slots"] - self._opening.counters["missed_slots"] * (
            not self._killed
        )
        if missed > 0:
            self._fail("deadlines", f"{missed} slots were missed")
        return Verdict(self._failures)

    def _check_pairings(self, status: Status, terminals: Terminals) -> None:
        """The ledger and the terminals agree on what left each pool and reached each demand."""
        mission = self._truth.mission
        balance: Counter[str] = Counter()
        for sign, books in ((1, status), (-1, self._opening)):
            balance.update(
                {_pool(p.satellite, p.station): sign * p.paired_bits for p in books.pools}
            )
            balance.update({name: sign * bits for name, bits in books.demands.items()})
        for _, satellite, demand, bits in terminals.pairings:
            balance[mission.demand_names[demand]] -= int(bits)
            for end in mission.ends[demand]:
                balance[_pool(mission.satellites[satellite], mission.stations[end])] -= int(bits)
        for name, bits in balance.items():
            if bits:
                self._fail(
                    "pools", f"{name}: the ledger has {bits:+} bits paired against the terminals"
                )


def _pool(satellite: str, station: str) -> str:
    return f"{satellite} to {station}"


def _counted(status: Status, mission: Mission) -> Counter[str]:
    if mission.relay.pooled_stations:
        return Counter({_pool(pool.satellite, pool.station): pool.in_bits for pool in status.pools})
    return Counter(status.demands)


def _claimed(reports: Iterable[Report], qber_abort: float) -> Counter[str]:
    claimed: Counter[str] = Counter()
    for report in reports:
        name = report.target if report.relay == "live" else _pool(report.satellite, report.target)
        claimed[name] += report.secret_bits * (report.qber <= qber_abort)
    return claimed
