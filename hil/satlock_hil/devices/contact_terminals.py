"""Emulated terminals and stations, each of which follows the last timeline that it heard."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from satlock_core.contacts.contact import Contact, UtcContact
from satlock_core.wire.messages import Contact as ToldContact
from satlock_core.wire.messages import Heartbeat, Message, Status, Timeline
from satlock_hil.devices.hearing import in_touch
from satlock_hil.devices.telescopes import Telescopes
from satlock_hil.devices.terminals import Terminals
from satlock_hil.devices.truth import ContactTruth
from satlock_hil.faults.fault import Fault, find


@dataclass
class _Block:
    """A satellite's contact in progress."""

    told: ToldContact
    slewing_from: int
    locked_slots: list[int] = field(default_factory=list)
    spy: Fault | None = None


class ContactTerminals(Terminals):
    def __init__(self, truth: ContactTruth, opening: Status) -> None:
        super().__init__(truth.mission, opening)
        self._truth, self._telescopes = truth, Telescopes(truth.mission.setup_slots)
        self._timelines: dict[tuple[str, str], Timeline] = {}
        self._blocks: dict[str, _Block] = {}
        self._begun: set[tuple[str, int]] = set()
        """A satellite reports once for each start, so it begins no second contact with it."""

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
            if (block.told.station, block.told.start_ms) not in due:
                self._distil(self._blocks.pop(name), slot)

    def operate(self, slot: int, faults: Sequence[Fault]) -> None:
        """Slew and collect through a slot. A terminal that hears late begins its setup then."""
        self._telescopes.follow(slot, self._due_at_stations(slot))
        for name in self._satellites:
            for told in self._due("satellite", name, slot):
                if name not in self._blocks and (name, told.start_ms) not in self._begun:
                    self._begun.add((name, told.start_ms))
                    self._blocks[name] = _Block(told, slot)
        for block in self._blocks.values():
            self._collect(block, slot, faults)

    def _due(self, device: str, name: str, slot: int) -> list[ToldContact]:
        """Return the entries of a device's timeline that it can, and should, be flying."""
        timeline, mission = self._timelines.get((device, name)), self._mission
        return [
            told
            for told in (timeline.contacts if timeline else ())
            if told.start_ms <= mission.time_ms(slot) < told.end_ms
            and told.station in mission.target_index
            and told.satellite in mission.satellite_index
            and name == (told.station if device == "station" else told.satellite)
        ]

    def _due_at_stations(self, slot: int) -> Iterator[Contact]:
        for station in self._mission.stations:
            yield from map(self._in_slots, self._due("station", station, slot))

    def _in_slots(self, told: ToldContact) -> Contact:
        mission = self._mission
        link = mission.satellite_index[told.satellite], mission.target_index[told.station]
        return UtcContact(*link, told.start_ms, told.end_ms).in_slots(mission)

    def _collect(self, block: _Block, slot: int, faults: Sequence[Fault]) -> None:
        contact, ends = self._in_slots(block.told), ([block.told.station], [block.told.satellite])
        if find(faults, "failed-acquisition", *ends):
            block.slewing_from = slot + 1
        if self._telescopes.is_locked(slot, contact.satellite, contact.station, block.slewing_from):
            block.locked_slots.append(slot)
            block.spy = block.spy or find(faults, "eavesdropper", *ends)

    def _distil(self, block: _Block, end: int) -> None:
        told, truth, ordered = block.told, self._truth, self._in_slots(block.told)
        flown = ordered._replace(start=max(0, ordered.start), end=end)
        counts = truth.counts(flown, block.locked_slots)
        self._report(
            (told.satellite, told.station, told.start_ms, told.order),
            "stored",
            truth.measure(flown, counts),
            float(truth.mission.block_bits(counts)),
            block.spy,
        )
