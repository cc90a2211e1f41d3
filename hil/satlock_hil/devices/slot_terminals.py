"""Emulated terminals that take a command for each slot."""

from collections.abc import Sequence

import numpy as np

from satlock_core.mission.scoring import idle, payoffs, yields
from satlock_core.wire.messages import Command, Heartbeat, Message, Status
from satlock_hil.devices.hearing import in_touch
from satlock_hil.devices.shot_noise import Measurement
from satlock_hil.devices.slot_options import find_option
from satlock_hil.devices.terminals import Terminals
from satlock_hil.devices.truth import Truth
from satlock_hil.faults.fault import Fault, find

_NO_LIGHT = Measurement(0, 0.0, 0)


class SlotTerminals(Terminals):
    def __init__(self, truth: Truth, opening: Status) -> None:
        super().__init__(truth.mission, opening)
        self._truth, self._worth = truth, payoffs(truth.mission, truth.sky)
        self._pointing = idle(truth.mission)
        self._commands: dict[str, Command] = {}

    def _heartbeats(
        self, satellites: tuple[str, ...], slot: int, faults: Sequence[Fault]
    ) -> list[Message]:
        return [Heartbeat(satellites=satellites)]

    def _take_order(self, message: Message, slot: int, faults: Sequence[Fault]) -> None:
        if (
            isinstance(message, Command)
            and in_touch(self._mission, message.satellite, slot, faults)
            and message.time_ms == self._mission.time_ms(slot)  # a late command is useless
        ):
            self._commands[message.satellite] = message

    def finish(self, slot: int) -> None:
        """Do nothing, since a slot's link is over as soon as it has been operated."""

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
            if name == command.satellites[0] and name not in self.real:
                partners = (commands.get(other) for other in command.satellites)
                together = all(
                    p and (p.target, p.satellites) == (command.target, command.satellites)
                    for p in partners
                )
                net_bits = float(yields(mission, self._worth, np.array([option]), before)[0])
                self._measure(command, option, net_bits * together, faults)

    def _measure(
        self, command: Command, option: int, net_bits: float, faults: Sequence[Fault]
    ) -> None:
        ends = command.stations, command.satellites
        if find(faults, "failed-acquisition", *ends):
            measured, net_bits = _NO_LIGHT, 0.0
        else:
            measured = self._truth.noise.measure(option, net_bits)
        answered = command.satellite, command.target, command.time_ms, command.order
        self._report(
            answered, command.relay, measured, net_bits, find(faults, "eavesdropper", *ends)
        )
