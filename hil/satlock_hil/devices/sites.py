"""The stations of a flight, each of which runs the shipped station code on real files.

The harness plays the rest of each site: the post-processing that makes blocks, and the software
that takes each delivery's file away.
"""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from satlock_core.mission.mission import Mission
from satlock_core.station.outbox import delivery_path, file_name
from satlock_core.station.station import KeyFolders, Station
from satlock_core.wire import messages as m
from satlock_hil.devices.hearing import station_is_up
from satlock_hil.devices.true_key import TrueBlock, TrueKey
from satlock_hil.faults.fault import Fault, find

_MOST_OPEN = 64  # each holds a file open, and one that is closed loses nothing


class Handled(NamedTuple):
    """What a station did with one message, whether or not its answers got out."""

    station: str
    message: m.Message
    answers: list[m.Message]
    released: bytes
    """The content of the file that it wrote for a delivery, if it wrote one."""


class Sites:
    def __init__(
        self, mission: Mission, key: TrueKey, folder: Path, kept_keys: Path | None = None
    ) -> None:
        """Keep the stations' files in `folder`, and a copy of each delivery in `kept_keys`."""
        self.key, self._mission, self._folder, self._kept_keys = key, mission, folder, kept_keys
        self.watchers: list[Callable[[Handled], None]] = []
        self._open: dict[str, Station] = {}
        self._killed_by: set[Fault] = set()
        self._with_new_blocks: set[str] = set()
        self._news: dict[str, dict[str, list[m.Message]]] = {}
        """By controller and station, the latest word on new blocks that has yet to go out."""

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()

    def state_of(self, station: str) -> Path:
        return self._folder / str(self._mission.stations.index(station)) / "state"

    def key_folders_of(self, station: str) -> KeyFolders:
        state = self.state_of(station)
        return KeyFolders(state.with_name("blocks"), state.with_name("deliveries"))

    def give(self, block: TrueBlock, data: bytes) -> None:
        """Put a station's copy of a block in place, as its post-processing would."""
        folder = self.key_folders_of(block.station).blocks
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{block.order}.key").write_bytes(data[: block.station_bits // 8])
        self._with_new_blocks.add(block.station)

    def speak(self, controller: str, slot: int, faults: Sequence[Fault]) -> list[m.Message]:
        """Return what the stations tell a controller unasked, which is of their new blocks."""
        own = self._news.setdefault(controller, {})
        for name in sorted(self._with_new_blocks):
            if station_is_up(name, slot, faults):
                self._take_blocks(name)
        names = [name for name in own if station_is_up(name, slot, faults)]
        return [message for name in names for message in own.pop(name)]

    def hear(
        self, messages: Iterable[m.Message], slot: int, faults: Sequence[Fault]
    ) -> list[m.Message]:
        """Give each station the messages that are for it, and return their answers.

        In the first slot of a kill, a station acts on each message and dies before it answers.
        """
        answers: list[m.Message] = []
        for message in messages:
            name = "" if isinstance(message, m.Timeline) else addressee(message)
            if name in self._mission.stations and station_is_up(name, slot, faults):
                said = self._handle(name, message, self._mission.time_ms(slot))
                if find(faults, "station-kill", [name]):
                    self._open.pop(name).close()
                else:
                    answers += [one for one in said if not isinstance(one, m.Refusal)]
        return answers

    def note_kills(self, faults: Sequence[Fault]) -> None:
        """Stop the stations that these faults kill, so that each starts again from its files."""
        for fault in faults:
            if fault.kind == "station-kill" and fault not in self._killed_by:
                self._killed_by.add(fault)
                for name in [name for name in self._open if fault.station in (None, name)]:
                    self._open.pop(name).close()

    def _handle(self, name: str, message: m.Message, now_ms: int) -> list[m.Message]:
        if name in self._with_new_blocks:
            self._take_blocks(name)
        try:
            answers = self._station(name).receive(message, now_ms)
        except m.Refused as refused:
            answers = [m.Refusal(reason=refused.reason, detail=refused.detail)]
        released = self._take_file(message) if isinstance(message, m.Consignment) else b""
        for watch in self.watchers:
            watch(Handled(name, message, answers, released))
        return answers

    def _take_blocks(self, name: str) -> None:
        self._with_new_blocks.remove(name)
        if news := self._station(name).take_blocks():
            for own in self._news.values():
                own[name] = news

    def _take_file(self, consignment: m.Consignment) -> bytes:
        within = delivery_path(
            consignment.demand, consignment.satellite, consignment.number, ".key"
        )
        path = self.key_folders_of(consignment.station).deliveries / within
        if not path.exists():
            return b""
        data = path.read_bytes()
        path.unlink()
        if self._kept_keys:
            kept = self._kept_keys / file_name(consignment.station) / within
            kept.parent.mkdir(parents=True, exist_ok=True)
            kept.write_bytes(data)
        return data

    def _station(self, name: str) -> Station:
        if name not in self._open:
            if len(self._open) >= _MOST_OPEN:
                self._open.pop(next(iter(self._open))).close()
            terminals = self._mission.terminals[self._mission.stations.index(name)]
            folders = self.state_of(name), self.key_folders_of(name)
            self._open[name] = Station(name, *folders, terminals)
        return self._open[name]


def addressee(message: m.Message) -> str:
    """Return the station that a controller's message is for, or nothing."""
    match message:
        case m.Claim(station=name) | m.Consignment(station=name):
            return name
        case m.InventoryRequest() | m.Discard() | m.Timeline() if message.device == "station":
            return message.name
    return ""
