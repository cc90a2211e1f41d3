"""Emulated terminals and station telescopes, each following the last timeline that it heard."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from satlock_core.contacts.decoy import block_key
from satlock_core.wire.messages import Contact, Heartbeat, Message, Status, Timeline
from satlock_hil.devices.hearing import in_touch
from satlock_hil.devices.shot_noise import measure_block
from satlock_hil.devices.terminals import Terminals
from satlock_hil.devices.truth import ContactTruth
from satlock_hil.faults.fault import Fault, find


@dataclass
class _Block:
    """A satellite's contact in progress."""

    contact: Contact
    slewing_from: int
    locked_slots: list[int] = field(default_factory=list)
    spy: Fault | None = None


class ContactTerminals(Terminals):
    def __init__(self, truth: ContactTruth, opening: Status) -> None:
        super().__init__(truth.mission, opening)
        self._truth = truth
        self._timelines: dict[tuple[str, str], Timeline] = {}
        self._blocks: dict[str, _Block] = {}
        self._begun: set[tuple[str, int]] = set()
        """A satellite reports once for each start, so it begins no second contact with it."""
        self._telescopes: dict[tuple[str, str, int], int] = {}
        """By station, satellite and start: the slot in which a telescope began to slew."""

    def _heartbeats(self, satellites: tuple[str, ...]) -> list[Message]:
        return [
            Heartbeat(satellites=satellites, timelines=True),
            Heartbeat(satellites=(), stations=self._mission.stations),
        ]

    def _take_order(self, message: Message, slot: int, faults: Sequence[Fault]) -> None:
        if isinstance(message, Timeline) and (
            message.device == "station" or in_touch(self._mission, message.name, slot, faults)
        ):
            device = message.device, message.name
            if message.revision >= self._timelines.get(device, message).revision:
                self._timelines[device] = message

    def finish(self, slot: int) -> None:
        for name, block in list(self._blocks.items()):
            due = {(one.station, one.start_ms) for one in self._due("satellite", name, slot)}
            if (block.contact.station, block.contact.start_ms) not in due:
                self._distil(self._blocks.pop(name), slot)

    def operate(self, slot: int, faults: Sequence[Fault]) -> None:
        """A device that hears of a contact late begins its setup then."""
        self._telescopes = {
            key: self._telescopes.get(key, slot)
            for station in self._mission.stations
            for contact in self._due("station", station, slot)
            for key in [(station, contact.satellite, contact.start_ms)]
        }
        for name in self._satellites:
            for contact in self._due("satellite", name, slot):
                if name not in self._blocks and (name, contact.start_ms) not in self._begun:
                    self._begun.add((name, contact.start_ms))
                    self._blocks[name] = _Block(contact, slot)
        for block in self._blocks.values():
            self._collect(block, slot, faults)

    def _due(self, device: str, name: str, slot: int) -> list[Contact]:
        timeline, mission = self._timelines.get((device, name)), self._mission
        return [
            contact
            for contact in (timeline.contacts if timeline else ())
            if contact.start_ms <= mission.time_ms(slot) < contact.end_ms
            and contact.station in mission.target_index
            and (device == "station" or contact.satellite == name)
        ]

    def _collect(self, block: _Block, slot: int, faults: Sequence[Fault]) -> None:
        station, satellite = link = block.contact.station, block.contact.satellite
        if find(faults, "failed-acquisition", [station], [satellite]):
            block.slewing_from = slot + 1
        setup = self._truth.mission.setup_slots[self._mission.target_index[station]]
        ground = min((at for key, at in self._telescopes.items() if key[:2] == link), default=None)
        if ground is not None and slot >= max(ground, block.slewing_from) + setup:
            block.locked_slots.append(slot)
            block.spy = block.spy or find(faults, "eavesdropper", [station], [satellite])

    def _distil(self, block: _Block, end: int) -> None:
        told, truth, mission = block.contact, self._truth, self._truth.mission
        link = self._satellites[told.satellite], mission.target_index[told.station]
        contact = np.array([*link, max(0, mission.slot_at(told.start_ms)), end])
        protocol, counts = mission.contact_rules.protocol, truth.counts(contact, block.locked_slots)
        self._report(
            (told.satellite, told.station, told.start_ms, told.order),
            "stored",
            measure_block(protocol, counts, truth.seed, contact),
            float(np.floor(block_key(protocol, counts))),
            block.spy,
        )
