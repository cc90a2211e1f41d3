"""The path that messages take between one controller and its devices, and where faults strike."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from satlock_core.wire import messages as m
from satlock_hil.devices.sites import addressee
from satlock_hil.faults.channel import Channel
from satlock_hil.faults.fault import Fault, find
from satlock_hil.ground_network import OnBoard

ACK = m.encode(m.Ack())
# These keep each path's luck apart from the other draws made with the same seed.
_GROUND_STREAM, _RADIO_STREAM = 4, 5


class Traffic(NamedTuple):
    """Messages on their way, both as bytes and as they read."""

    frames: list[bytes]
    messages: list[m.Message]
    """The messages leave out the frames that are garbled, and the plain acknowledgements."""

    @staticmethod
    def written(messages: list[m.Message]) -> "Traffic":
        return Traffic([m.encode(message) for message in messages], messages)

    @staticmethod
    def read(frames: list[bytes]) -> "Traffic":
        messages = []
        for frame in frames:
            if frame != ACK:
                with contextlib.suppress(m.Refused):
                    messages.append(m.decode(frame))
        return Traffic(frames, messages)

    def through(self, channel: Channel, slot: int, faults: Sequence[Fault]) -> "Traffic":
        """Return what comes out at the far end of a channel."""
        arriving = channel.carry(self.frames, slot, faults)
        return self if arriving == self.frames else Traffic.read(arriving)


class MessagePath(ABC):
    def __init__(self, *luck: int) -> None:
        self.rng = np.random.default_rng(luck)
        """All of this controller's luck on the bench is drawn from here."""
        self._inward, self._outward = Channel(self.rng), Channel(self.rng)

    @property
    def has_delayed_messages(self) -> bool:
        return self._inward.has_delayed_messages or self._outward.has_delayed_messages

    @abstractmethod
    def to_controller(self, said: list[m.Message], slot: int, faults: Sequence[Fault]) -> Traffic:
        """Return what reaches the controller of what the devices say."""

    @abstractmethod
    def to_dying_controller(
        self, said: list[m.Message], slot: int, faults: Sequence[Fault]
    ) -> Traffic:
        """Return what the controller is in the middle of reading when it is killed."""

    @abstractmethod
    def to_devices(self, replies: Traffic, slot: int, faults: Sequence[Fault]) -> list[m.Message]:
        """Return what reaches the devices of what the controller sends."""

    @abstractmethod
    def cuts_off_the_planner(self, faults: Sequence[Fault]) -> bool:
        """Return whether these faults keep plans and statuses from passing."""


class GroundPath(MessagePath):
    """Every message between the controller and a device goes through one faulty channel."""

    def __init__(self, seed: int) -> None:
        super().__init__(_GROUND_STREAM, seed)

    def to_controller(self, said: list[m.Message], slot: int, faults: Sequence[Fault]) -> Traffic:
        return Traffic.written(said).through(self._inward, slot, faults)

    def to_dying_controller(
        self, said: list[m.Message], slot: int, faults: Sequence[Fault]
    ) -> Traffic:
        """Return the terminals' messages, untouched, so that the kill falls among the reports."""
        return Traffic.written([one for one in said if not isinstance(one, m.SkyReading)])

    def to_devices(self, replies: Traffic, slot: int, faults: Sequence[Fault]) -> list[m.Message]:
        return replies.through(self._outward, slot, faults).messages

    def cuts_off_the_planner(self, faults: Sequence[Fault]) -> bool:
        return False


class RadioPath(MessagePath):
    """On board, faults strike the radio to the stations, and the line to the terminal is sound."""

    def __init__(self, placement: OnBoard, seed: int) -> None:
        super().__init__(_RADIO_STREAM, seed, placement.index)
        self._placement = placement
        self._parities: dict[int, m.Parity] = {}
        """By number, the terminal's answers that wait for a station to come into view."""

    def to_controller(self, said: list[m.Message], slot: int, faults: Sequence[Fault]) -> Traffic:
        in_view = self._in_view(slot)
        aboard: list[m.Message] = []
        by_radio: list[m.Message] = []
        confirmations: list[m.Message] = []
        for message in said:
            match message:
                case m.Heartbeat(stations=stations) if stations:
                    heard = tuple(name for name in stations if name in in_view)
                    taking = heard if message.delivery_stations else ()
                    by_radio += [
                        m.Heartbeat(satellites=(), stations=heard, delivery_stations=taking)
                    ]
                case m.SkyReading() | m.Grant() | m.Consigned() | m.Blocks():
                    by_radio += [message] * (message.station in in_view)
                case m.Parity():
                    self._parities[message.number] = message
                case m.Paired():  # a pairing is complete only once a station has had its XOR
                    confirmations.append(message)
                case _:
                    aboard.append(message)
        if in_view:
            confirmations, self._parities = [*confirmations, *self._parities.values()], {}
        sent = Traffic.written([*by_radio, *confirmations] if in_view else [])
        near, far = Traffic.written(aboard), sent.through(self._inward, slot, faults)
        return Traffic(near.frames + far.frames, near.messages + far.messages)

    def to_dying_controller(
        self, said: list[m.Message], slot: int, faults: Sequence[Fault]
    ) -> Traffic:
        return self.to_controller(said, slot, faults)

    def to_devices(self, replies: Traffic, slot: int, faults: Sequence[Fault]) -> list[m.Message]:
        in_view = self._in_view(slot)
        aboard: list[m.Message] = []
        by_radio: list[m.Message] = []
        for message in replies.messages:
            if station := addressee(message):
                by_radio += [message] * (station in in_view)
            else:
                aboard.append(message)
        return aboard + Traffic.written(by_radio).through(self._outward, slot, faults).messages

    def cuts_off_the_planner(self, faults: Sequence[Fault]) -> bool:
        return find(faults, "link-outage") is not None

    def _in_view(self, slot: int) -> tuple[str, ...]:
        placement = self._placement
        return tuple(compress(placement.truth.mission.stations, placement.stations_heard(slot)))
