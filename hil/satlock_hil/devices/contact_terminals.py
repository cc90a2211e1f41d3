"""Emulated terminals and telescopes, each of which follows the last timeline that it heard."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from satlock_core.contacts.contact import Contact, UtcContact
from satlock_core.mission.accounts import Pairing
from satlock_core.wire import messages as m
from satlock_core.wire.bits import bytes_for, length_of
from satlock_core.wire.messages import Contact as ToldContact
from satlock_core.wire.messages import Heartbeat, Message, Status, Timeline
from satlock_hil.devices.hearing import station_is_up
from satlock_hil.devices.sites import Sites
from satlock_hil.devices.telescopes import Telescopes
from satlock_hil.devices.terminal_key import HeldBlock, TerminalKey
from satlock_hil.devices.terminals import Terminals
from satlock_hil.devices.true_key import TrueBlock
from satlock_hil.devices.truth import ContactTruth
from satlock_hil.faults.fault import Fault, find


@dataclass
class _Block:
    """A satellite's contact in progress."""

    told: ToldContact
    slewing_from: int
    locked_slots: list[int] = field(default_factory=list)
    spy: Fault | None = None
    shortened_by: Fault | None = None


class ContactTerminals(Terminals):
    def __init__(
        self, truth: ContactTruth, opening: Status, sites: Sites, delivering: Iterable[str]
    ) -> None:
        """The `delivering` terminals hold real key, and the rest only count it, for `pair`."""
        super().__init__(truth.mission, opening)
        self._sites, self.true_key = sites, sites.key
        self.keys = {name: TerminalKey(name) for name in delivering}
        self.blocks: list[TrueBlock] = []
        self.made: dict[tuple[str, int], m.Deliver] = {}
        """Every delivery that was really made, by satellite and number."""
        self.lost: set[str] = set()
        self.forgotten: set[tuple[str, int]] = set()
        """These are the blocks, and the deliveries, that went with a lost key store."""
        self._just_made: Counter[tuple[str, str]] = Counter()
        self._answers: list[Message] = []
        self._starting: set[str] = set()
        self._truth, self._telescopes = truth, Telescopes(truth.mission.setup_slots)
        self._timelines: dict[tuple[str, str], Timeline] = {}
        self._blocks: dict[str, _Block] = {}
        self._begun: set[tuple[str, int]] = set()
        """A satellite reports once for each start, so it begins no second contact with it."""
        self.distilled: list[Contact] = []
        """These contacts are over, each with the end at which its terminal really stopped."""

    def hold(self, block: TrueBlock, qber: float) -> HeldBlock:
        """Give a block's satellite and its station a copy each, and return the satellite's."""
        data = self.true_key.distil(block)
        if block.station in self._mission.target_index:  # an earlier flight may have had others
            self._sites.give(block, data)
        self.blocks.append(block)
        held = HeldBlock(block.station, block.time_ms, qber, bytearray(data), ((0, block.bits),))
        self.keys[block.satellite].blocks[block.order] = held
        return held

    def take_real_report(self, report: m.Report, order: str) -> None:
        """Make a stand-in as long as a real terminal's block, whose key the bench cannot know."""
        super().take_real_report(report, order)
        self._hold_block(report, order, 1)

    def lose_key(self, satellite: str, *, counters_too: bool) -> None:
        """Empty a key store. A terminal that loses its counters too starts again, and says so."""
        self.lost |= self.keys[satellite].blocks.keys()
        self.keys[satellite].lose(counters_too=counters_too)
        if counters_too:
            self.forgotten |= {name for name in self.made if name[0] == satellite}
            self._restart(satellite)

    def take_answers(self, slot: int) -> list[Message]:
        self._note_pairings(slot)
        answers, self._answers = self._answers, []
        return answers

    def _note_pairings(self, slot: int) -> None:
        """Count the deliveries that were just made as a `pair` of the same key would be counted."""
        mission, made, self._just_made = self._mission, self._just_made, Counter()
        for (satellite, demand), bits in sorted(made.items(), key=lambda one: self._rank(*one[0])):
            whose = self._satellites[satellite], mission.demand_names.index(demand)
            self.pairings.append(Pairing(min(slot, mission.slots), *whose, bits))

    def _rank(self, satellite: str, demand: str) -> list[str]:
        ends = self._mission.demands[self._mission.demand_names.index(demand)].ends
        return [satellite, *sorted(self._mission.stations[end] for end in ends)]

    def _restart(self, satellite: str) -> None:
        """Lose the answers that had yet to go out, and state an inventory when next heard."""
        self._confirmations = {k: v for k, v in self._confirmations.items() if k[0] != satellite}
        self._starting |= self.keys.keys() & {satellite}

    def _heartbeats(
        self, satellites: tuple[str, ...], slot: int, faults: Sequence[Fault]
    ) -> list[Message]:
        said: list[Message] = []
        for name in sorted(self._starting.intersection(satellites)):
            said += self.keys[name].inventory(0)
            self._starting.remove(name)
        for takes in False, True:
            if names := tuple(name for name in satellites if (name in self.keys) == takes):
                said.append(Heartbeat(satellites=names, timelines=True, deliveries=takes))
        up = tuple(name for name in self._mission.stations if station_is_up(name, slot, faults))
        return [
            *said,
            Heartbeat(satellites=(), stations=up, delivery_stations=up * bool(self.keys)),
        ]

    def _take_order(self, message: Message, slot: int, faults: Sequence[Fault]) -> None:
        match message:
            case Timeline(device=device, name=name):
                hears = station_is_up if device == "station" else self.is_in_touch
                latest = self._timelines.get((device, name), message)
                if hears(name, slot, faults) and message.revision >= latest.revision:
                    self._timelines[device, name] = message
            case m.Deliver(satellite=name) if self._hears_of_key(name, slot, faults):
                self._deliver(message)
            case m.InventoryRequest(device="satellite", name=name):
                if self._hears_of_key(name, slot, faults):
                    self._answers += self.keys[name].inventory(message.token)
            case m.Discard(device="satellite", name=name) if self._hears_of_key(name, slot, faults):
                self.keys[name].discard(message)

    def _hears_of_key(self, satellite: str, slot: int, faults: Sequence[Fault]) -> bool:
        return satellite in self.keys and self.is_in_touch(satellite, slot, faults)

    def _take_receipt(self, receipt: m.Receipt) -> None:
        super()._take_receipt(receipt)
        name, time_ms = receipt.satellite, receipt.time_ms
        if name in self.keys and (name, time_ms) not in self.unacknowledged:
            self.keys[name].note_receipt(time_ms)

    def _deliver(self, order: m.Deliver) -> None:
        name, key = (order.satellite, order.number), self.keys[order.satellite]
        is_new = not key.has_made(order.number)
        self._confirmations[name] = parity = key.deliver(order)
        if is_new and not parity.failed:
            self.made[name] = order
            if order.demand in self._mission.demand_names:
                self._just_made[order.satellite, order.demand] += length_of(order.sides[0].slices)

    def finish(self, slot: int) -> None:
        for name, block in list(self._blocks.items()):
            due = {(one.station, one.start_ms) for one in self._due("satellite", name, slot)}
            if (block.told.station, block.told.start_ms) not in due:
                self._distil(self._blocks.pop(name), slot)

    def operate(self, slot: int, faults: Sequence[Fault]) -> None:
        """Slew and collect through a slot. A terminal that hears late begins its setup then."""
        self._telescopes.follow(slot, self._due_at_stations(slot))
        for name in self._satellites:
            for told in () if name in self.real else self._due("satellite", name, slot):
                if name not in self._blocks and (name, told.start_ms) not in self._begun:
                    self._begun.add((name, told.start_ms))
                    self._blocks[name] = _Block(told, slot)
        for block in self._blocks.values():
            self._collect(block, slot, faults)
        for name in self._satellites if faults else ():
            if find(faults, "terminal-kill", satellites=[name]):
                self._restart(name)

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
        if find(faults, "terminal-kill", *ends):
            block.slewing_from, block.locked_slots, block.spy = slot + 1, [], None
        if find(faults, "failed-acquisition", *ends):
            block.slewing_from = slot + 1
        if self._telescopes.is_locked(slot, contact.satellite, contact.station, block.slewing_from):
            block.locked_slots.append(slot)
            block.spy = block.spy or find(faults, "eavesdropper", *ends)
            block.shortened_by = block.shortened_by or find(faults, "short-block", *ends)

    def _distil(self, block: _Block, end: int) -> None:
        told, truth, ordered = block.told, self._truth, self._in_slots(block.told)
        flown = ordered._replace(start=max(0, ordered.start), end=end)
        self.distilled.append(flown)
        counts = truth.counts(flown, block.locked_slots)
        report = self._report(
            (told.satellite, told.station, told.start_ms, told.order),
            "stored",
            truth.measure(flown, counts),
            float(truth.mission.block_bits(counts)),
            block.spy,
        )
        self._hold_block(
            report, told.order, 1 - block.shortened_by.rate if block.shortened_by else 1
        )

    def _hold_block(self, report: m.Report, order: str, share: float) -> None:
        """Make the block that a report describes, of which its station gets only a `share`."""
        if report.satellite in self.keys and (bits := report.secret_bits):
            place = order, report.satellite, report.target, report.time_ms
            station_bits, is_secret = 8 * int(share * bytes_for(bits)), self.key_bits[report] > 0
            self.hold(TrueBlock(*place, bits, station_bits, is_secret), report.qber)
