"""Emulated QKD terminals."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from satlock_core.mission.accounts import Pairing
from satlock_core.mission.scoring import idle, payoffs, yields
from satlock_core.wire.messages import (
    Command,
    Heartbeat,
    Message,
    Pair,
    Paired,
    Receipt,
    Report,
    Status,
)
from satlock_hil.devices.key_store import KeyStore
from satlock_hil.devices.shot_noise import Measurement
from satlock_hil.devices.slot_options import find_option
from satlock_hil.devices.truth import Truth
from satlock_hil.faults.fault import Fault, find

_NO_LIGHT = Measurement(0, 0.0, 0)
_RELEASED_EVERY = 3  # every third terminal speaks the first protocol, which has no order ids


class Terminals:
    """Every satellite's terminal."""

    def __init__(self, truth: Truth, opening: Status) -> None:
        self._truth, self._qber_abort = truth, opening.qber_abort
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
            {(pair.satellite, t.stations): t.bits for pair in opening.pairings for t in pair.totals}
        )
        self.unacknowledged: dict[tuple[str, int], Report] = {}
        self.reports: list[Report] = []
        self.key_bits: dict[Report, int] = {}
        """For each true report, the key that may be kept: none of it if the QBER is too high."""
        self.store = KeyStore(opening.pools, mission.rules.pool_capacity_bits)
        self.pairings: list[Pairing] = []
        self.yielded_bits = 0.0
        """What the rules give for the links that really came up, without shot noise."""

    def speak(self, faults: Sequence[Fault]) -> list[Message]:
        """Reports until they have a receipt, confirmations of pairings, and a heartbeat."""
        alive = tuple(name for name in self._satellites if not _silent(faults, name))
        pending: list[Report | Paired] = [
            *(
                report
                for report in self.unacknowledged.values()
                if not find(faults, "late-reports", satellites=[report.satellite])
            ),
            *self._confirmations.values(),
        ]
        self._confirmations = {}
        said: list[Message] = [m for m in pending if not _silent(faults, m.satellite)]
        return [*said, Heartbeat(satellites=alive)]

    def hear(self, message: Message, slot: int, faults: Sequence[Fault]) -> None:
        if not isinstance(message, Command | Receipt | Pair) or _silent(faults, message.satellite):
            return
        if isinstance(message, Receipt):
            if not message.held:  # that one answers a false report for the same slot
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
                self._report(command, *self._measure(command, option, net_bits * together, faults))

    def _measure(
        self, command: Command, option: int, net_bits: float, faults: Sequence[Fault]
    ) -> tuple[Measurement, int]:
        """What the terminal reports, and the key that is really secret."""
        if find(faults, "failed-acquisition", command.stations, command.satellites):
            return _NO_LIGHT, 0
        measured = self._truth.noise.measure(option, net_bits)
        spy = find(faults, "eavesdropper", command.stations, command.satellites)
        if spy and measured.detections:
            # It still claims its bits, since discarding them is the controller's job.
            return measured._replace(qber=spy.qber), 0
        self.yielded_bits += net_bits
        return measured, measured.secret_bits * (measured.qber <= self._qber_abort)

    def _report(self, command: Command, measured: Measurement, key_bits: int) -> None:
        released = (self._satellites[command.satellite] + 1) % _RELEASED_EVERY == 0
        report = Report(
            satellite=command.satellite,
            time_ms=command.time_ms,
            relay=command.relay,
            target=command.target,
            order="" if released else command.order,
            **measured._asdict(),
        )
        self.key_bits[report] = key_bits
        if self._truth.mission.relay.pooled_stations:
            self.store.add((report.satellite, report.target), key_bits)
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
