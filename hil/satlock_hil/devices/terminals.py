"""Emulated QKD terminals."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from satlock_core.mission.accounts import Pairing
from satlock_core.mission.mission import Mission
from satlock_core.mission.scoring import idle, payoffs, yields
from satlock_core.wire.messages import (
    Command,
    Heartbeat,
    Message,
    Pair,
    Paired,
    Receipt,
    Report,
)
from satlock_hil.devices.shot_noise import Measurement
from satlock_hil.devices.truth import Truth
from satlock_hil.faults.fault import Fault, find

_NO_LIGHT = Measurement(0, 0.0, 0)


def find_option(mission: Mission, command: Command) -> int | None:
    """The option that a command asks for, if its slot offers one."""
    slot, table = mission.slot_at(command.time_ms), mission.options
    if 0 <= slot < mission.slots and command.target in mission.targets:
        offered = table.in_slot(slot)
        target = mission.targets.index(command.target)
        for option in offered.start + np.flatnonzero(
            table.target[offered.start : offered.stop] == target
        ):
            if mission.describe(int(option)) == (
                command.target,
                command.satellites,
                command.stations,
            ):
                return int(option)
    return None


class Terminals:
    """Every satellite's terminal."""

    def __init__(self, truth: Truth, earlier_pairings: Sequence[Pair]) -> None:
        self._truth = truth
        mission = truth.mission
        self._worth = payoffs(mission, truth.sky)
        self._pointing = idle(mission)
        self._satellites = {name: index for index, name in enumerate(mission.satellites)}
        self._demands = {
            frozenset(mission.stations[g] for g in demand.ends): index
            for index, demand in enumerate(mission.demands)
        }
        self._commands: dict[str, Command] = {}
        self._confirmations: dict[str, Paired] = {}
        self._paired = Counter(
            {(pair.satellite, t.stations): t.bits for pair in earlier_pairings for t in pair.totals}
        )
        self.unacknowledged: dict[tuple[str, int], Report] = {}
        self.reports: list[Report] = []
        self.pairings: list[Pairing] = []
        self.yielded_bits = 0.0
        """What the rules give for the links that really came up, without shot noise."""

    def speak(self, faults: Sequence[Fault]) -> list[Message]:
        """Reports until they have a receipt, confirmations of pairings, and a heartbeat."""
        alive = tuple(name for name in self._satellites if not _silent(faults, name))
        pending: list[Report | Paired] = [
            *self.unacknowledged.values(),
            *self._confirmations.values(),
        ]
        self._confirmations = {}
        said: list[Message] = [m for m in pending if not _silent(faults, m.satellite)]
        return [*said, Heartbeat(satellites=alive)]

    def hear(self, message: Message, slot: int, faults: Sequence[Fault]) -> None:
        if not isinstance(message, Command | Receipt | Pair) or _silent(faults, message.satellite):
            return
        if isinstance(message, Receipt):
            self.unacknowledged.pop((message.satellite, message.time_ms), None)
        elif isinstance(message, Pair):
            self._pair(message, slot)
        elif message.time_ms == self._truth.mission.time_ms(slot):  # a late command is useless
            self._commands[message.satellite] = message

    def operate(self, slot: int, faults: Sequence[Fault]) -> None:
        """Point as commanded, pay for handovers, and measure what the true sky lets through."""
        mission = self._truth.mission
        commands, self._commands = self._commands, {}
        before, self._pointing = self._pointing, idle(mission)
        for name, command in commands.items():
            option = find_option(mission, command)
            if option is None or name not in command.satellites:
                continue
            self._pointing[self._satellites[name]] = mission.options.target[option]
            if name == command.satellites[0]:
                partners = (commands.get(other) for other in command.satellites)
                together = all(
                    p and (p.target, p.satellites) == (command.target, command.satellites)
                    for p in partners
                )
                net_bits = float(yields(mission, self._worth, np.array([option]), before)[0])
                self._report(command, self._measure(command, option, net_bits * together, faults))

    def _measure(
        self, command: Command, option: int, net_bits: float, faults: Sequence[Fault]
    ) -> Measurement:
        if find(faults, "failed-acquisition", command.stations, command.satellites):
            return _NO_LIGHT
        measured = self._truth.noise.measure(option, net_bits)
        spy = find(faults, "eavesdropper", command.stations, command.satellites)
        if spy and measured.detections:
            return Measurement(measured.detections, spy.qber, 0)
        self.yielded_bits += net_bits
        return measured

    def _report(self, command: Command, measured: Measurement) -> None:
        report = Report(
            satellite=command.satellite,
            time_ms=command.time_ms,
            relay=command.relay,
            target=command.target,
            **measured._asdict(),
        )
        self.reports.append(report)
        self.unacknowledged[report.satellite, report.time_ms] = report

    def _pair(self, pair: Pair, slot: int) -> None:
        """Totals only grow, so an old or repeated order changes nothing."""
        name = pair.satellite
        for total in pair.totals:
            if (more := total.bits - self._paired[name, total.stations]) > 0:
                self._paired[name, total.stations] = total.bits
                demand = self._demands.get(frozenset(total.stations))
                if demand is not None and name in self._satellites:
                    self.pairings.append(Pairing(slot, self._satellites[name], demand, more))
        bits = sum(self._paired[name, total.stations] for total in pair.totals)
        self._confirmations[name] = Paired(satellite=name, bits=bits)


def _silent(faults: Sequence[Fault], satellite: str) -> bool:
    return bool(faults and find(faults, "silent-terminal", satellites=[satellite]))
