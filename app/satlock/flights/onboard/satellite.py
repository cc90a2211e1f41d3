"""One satellite on the bench: its controller, its terminal, and its radio to the stations."""

import contextlib
from collections.abc import Sequence

import numpy as np

from satlock.flights.onboard.network import GroundNetwork
from satlock_core.arrays import Ints
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire import messages as m
from satlock_core.wire.client import ask_status, request, send_upload
from satlock_hil.bench import Wiring
from satlock_hil.devices.contact_terminals import ContactTerminals
from satlock_hil.devices.sensors import read_sensors
from satlock_hil.faults.channel import Channel
from satlock_hil.faults.fault import Fault, find
from satlock_hil.trace import Trace

_STREAM = 5  # keeps the radio's luck apart from the other draws made with the same seed
_CLOSING_ROUNDS = 3  # last reports, then the pairings that they allow, then confirmations


class Satellite:
    """Message faults strike the radio. The line between controller and terminal is sound."""

    def __init__(
        self, index: int, wiring: Wiring, ground: GroundNetwork, plan: Plan, trace: Trace
    ) -> None:
        self.index, self.name = index, plan.mission.satellites[index]
        self._wiring, self._ground, self._trace = wiring, ground, trace
        self._truth = ground.truth_for(plan, self.name)
        self.mission, self._view = self._truth.mission, ground.view(index)
        self._commanded = ground.commanded(self._view)
        self._rng = np.random.default_rng([_STREAM, self._truth.seed, index])
        self._up, self._down = Channel(self._rng), Channel(self._rng)
        self._in_view: tuple[str, ...] = ()
        self._reach(-1)
        self._upload(0)
        self.opening = self.status = ask_status(wiring.control, pools=True)
        self.reported = self.status
        """As a command station last heard it."""
        self.terminals = ContactTerminals(self._truth, self.status)
        self.ordered: tuple[m.Contact, ...] = ()
        """The controller's latest timeline."""

    def slots_to_fly(self) -> set[int]:
        """Those with something to decide, and those in which it comes into view or leaves it."""
        heard = np.stack([self._commanded, self._view.any(axis=1)])[:, :-1]
        edges = np.flatnonzero(np.diff(heard).any(axis=0))
        return {0, *self.mission.busy_slots.tolist(), *edges.tolist(), *(edges + 1).tolist()}

    def fly(self, slot: int, faults: Sequence[Fault]) -> None:
        mission = self.mission
        if slot > self._begun + 1:  # the slot before is then too far gone to be flown
            self._talk(self._speak(slot, faults), slot, faults)
            request(self._wiring.control, m.Tick(time_ms=mission.time_ms(slot) - 1), m.Ack)
        self._in_view = tuple(mission.stations[g] for g in np.flatnonzero(self._view[slot]))
        commanded = self._commanded[slot] and not find(faults, "link-outage")
        if commanded:
            self._upload(slot)
        # A kill falls either among the devices' messages or on the decision.
        kill_at = self._rng.integers(2) if find(faults, "controller-kill") else None
        if kill_at == 0:
            self._crash(self._speak(slot, faults), slot, faults)
            self._reach(slot - 1)
        self._talk(self._speak(slot, faults), slot, faults)
        if kill_at == 1:
            self._crash([m.encode(m.Tick(time_ms=mission.time_ms(slot)))], slot, faults)
        self._reach(slot)
        self._talk([], slot, faults)
        self.terminals.finish(slot)
        self.terminals.operate(slot, faults)
        self.status = ask_status(self._wiring.control, pools=True)
        if commanded:
            self.reported = self.status

    def land(self) -> None:
        """As on its next pass, with every fault healed."""
        end, self._in_view = self.mission.slots, self.mission.stations
        for _ in range(_CLOSING_ROUNDS):
            self._talk([m.encode(one) for one in self.terminals.speak(end, [])], end, [])
            self._reach(end)
            self._talk([], end, [])
            self.terminals.finish(end)
        self.reported = self.status = ask_status(self._wiring.control, pools=True)

    def contacts(self) -> Ints:
        """Those in its ledger that were not withdrawn."""
        mission, contacts, asked = self.mission, [], m.LedgerRequest(table="orders")
        while True:
            page = request(self._wiring.control, asked, m.LedgerPage)
            for row in (dict(zip(page.columns, cells, strict=True)) for cells in page.rows):
                start, end = (mission.slot_at(int(row[at] or 0)) for at in ("time_ms", "end_ms"))
                if start < end:
                    contacts.append(
                        (self.index, mission.target_index[str(row["target"])], start, end)
                    )
            if not page.next:
                return np.array(contacts, np.int64).reshape(-1, 4)
            asked = m.LedgerRequest(table="orders", after=page.next)

    def _upload(self, slot: int) -> None:
        if plan := self._ground.take_upload(self.index, self.mission.time_ms(slot)):
            send_upload(self._wiring.control, encode_plan(plan))

    def _reach(self, slot: int) -> None:
        self._begun = slot
        request(self._wiring.control, m.Tick(time_ms=self.mission.time_ms(slot)), m.Ack)

    def _speak(self, slot: int, faults: Sequence[Fault]) -> list[bytes]:
        """A pairing is complete only once a station has had its XOR, so `paired` needs one."""
        aboard: list[m.Message] = []
        by_radio: list[m.Message] = [m.Heartbeat(satellites=(), stations=self._in_view)]
        by_radio += (
            r for r in read_sensors(self._truth, slot, faults) if r.station in self._in_view
        )
        for message in self.terminals.speak(slot, faults):
            if isinstance(message, m.Paired):
                by_radio.append(message)
            elif not (isinstance(message, m.Heartbeat) and message.stations):
                aboard.append(message)
        sent = [m.encode(message) for message in by_radio] if self._in_view else []
        return [*map(m.encode, aboard), *self._up.carry(sent, slot, faults)]

    def _talk(self, frames: list[bytes], slot: int, faults: Sequence[Fault]) -> None:
        self._trace.add(self.mission.time_ms(slot), "to-controller", frames)
        self._listen(self._wiring.devices.exchange(frames), slot, faults)

    def _crash(self, frames: list[bytes], slot: int, faults: Sequence[Fault]) -> None:
        assert self._wiring.crash is not None
        self.ordered = ()  # a revision may die with the process
        self._listen(self._wiring.crash(frames, self._rng.random()), slot, faults)

    def _listen(self, replies: list[bytes], slot: int, faults: Sequence[Fault]) -> None:
        now_ms, sent = self.mission.time_ms(slot), []
        for frame, message in zip(replies, map(m.decode, replies), strict=True):
            if not isinstance(message, m.Ack):
                self._trace.add(now_ms, "from-controller", [frame])
            match message:
                case m.Claim(station=station) | m.Timeline(device="station", name=station):
                    sent += [frame] * (station in self._in_view)
                case m.Timeline():
                    self.ordered = message.contacts
                    self.terminals.hear(message, slot, faults)
                case _:
                    self.terminals.hear(message, slot, faults)
        grants = []
        for frame in self._down.carry(sent, slot, faults):
            with contextlib.suppress(m.Refused):
                if not isinstance(message := m.decode(frame), m.Claim):
                    self.terminals.hear(message, slot, faults)
                elif grant := self._ground.keepers[message.station].answer(message, now_ms):
                    grants.append(m.encode(grant))
        if grants:
            self._talk(self._up.carry(grants, slot, faults), slot, faults)
