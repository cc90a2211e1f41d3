"""A controller on the bench, some of whose devices are real.

Their messages pass through the bench as they come, by the same faulty path as the emulated ones,
so the judge knows all that the controller has heard. They wait only around each slot's start,
where it could not be told whether they came before the decision or after it.
"""

import time
from collections.abc import Callable, Sequence, Set
from typing import Any

from satlock_core.times import now_ms
from satlock_core.wire import messages as m
from satlock_core.wire.client import ask_status
from satlock_hil.contact_endpoint import ContactEndpoint
from satlock_hil.devices.sites import Handled
from satlock_hil.endpoint import Bench, Endpoint, Wiring
from satlock_hil.faults.fault import AT_LINKS, Fault, active, find
from satlock_hil.faults.left_out import CHECK_OF
from satlock_hil.ground_network import Placement
from satlock_hil.judge.judge import RECOVERY_SLOTS
from satlock_hil.judge.reference import Reference
from satlock_hil.paths import ACK, Traffic
from satlock_hil.real.device import Loop, RealDevice
from satlock_hil.real.relay import Relay
from satlock_hil.real.station import RealStation
from satlock_hil.real.terminal import CLOSING_TOKEN, RealTerminal

_MOST_HOLD_MS = 250  # before a slot's start, which also allows for a controller's clock
_LOOK_MS = 100
_REPEATS_MS = 12_000  # in which a controller repeats twice whatever is unanswered
_INSIDE_A_TERMINAL = ("late-reports", "false-report", "terminal-kill", "lost-key-store")
_OF_TIMING = ("rules", "commands", "choices", "pairings", "stock", "operator", "alarms", "recovery")


class RealEndpoint(Endpoint):
    def __init__(
        self,
        wiring: Wiring,
        placement: Placement,
        bench: Bench,
        reference: Reference[Any],
        relay: Relay,
    ) -> None:
        self._relay = relay
        self._asker = b""
        """The connection that gets the next exchange's acks and refusals."""
        self._coming: int | None = None
        """The slot whose faults are on the path. Nothing is relayed before the first."""
        self._doubted_until = -1
        left_out = [fault for fault in bench.faults if self._needs_emulation(fault)]
        kept = [fault for fault in bench.faults if fault not in left_out]
        super().__init__(wiring, placement, bench._replace(faults=kept), reference)
        for fault in left_out:
            why = f"{fault.kind} was left out: the bench cannot do that to a real device"
            self.judge.verdict.skip(CHECK_OF.get(fault.kind, "recovery"), why)
        self.terminals.real = relay.terminals.keys()
        verdicts = self.judge.verdict, bench.stations.verdict
        loop = Loop(self._mission, self.terminals, bench.sites, *verdicts, relay.patience_ms)
        for device in relay.devices:
            device.join(loop)
        bench.sites.watchers.append(self._note_emulated)

    def listen(self, slot: int) -> None:
        self._coming = slot
        super().listen(slot)

    def decide(self, slot: int) -> None:
        if slot > self._doubted_until:
            self.judge.verdict.doubts.clear()
        super().decide(slot)

    def land(self, slot: int) -> None:
        self._coming = slot
        super().land(slot)

    def come_to_rest(self) -> None:
        """Wait for the last reports and deliveries, and for a last inventory of each terminal."""
        self.terminals.have_landed = True
        self.judge.verdict.doubts.clear()
        self._relay_until(self._settle)
        asked = [one for one in self._relay.terminals.values() if one.key and not one.debts()]
        for terminal in asked:
            terminal.note_told(self._relay.ask(terminal, CLOSING_TOKEN))
        self._relay_until(lambda _: not any(one.debts() for one in asked))
        for device in self._relay.devices:
            device.conclude()

    def _needs_emulation(self, fault: Fault) -> bool:
        """Return whether a fault would have to happen inside a real device."""
        terminals, stations = self._relay.terminals, self._relay.stations
        at_a_station = fault.station in stations or (stations and not fault.station)
        if fault.kind == "station-kill" or (fault.kind == "short-block" and at_a_station):
            return bool(at_a_station)
        if fault.kind in _INSIDE_A_TERMINAL and not fault.satellite:
            return bool(terminals)
        inside = *_INSIDE_A_TERMINAL, *AT_LINKS, "released-terminal"
        return fault.kind in inside and fault.satellite in terminals

    def _taking_deliveries(self, faults: Sequence[Fault]) -> Set[str]:
        real = self._relay.terminals
        own = {name for name, terminal in real.items() if terminal.greeting.deliveries}
        emulated = super()._taking_deliveries(faults) - real.keys()
        return emulated | (own & super()._taking_deliveries([]))

    def _reach(self, slot: int) -> None:
        """Relay until just before a slot, and then wait for the controller to begin it."""
        start_ms, slot_ms = self._mission.time_ms(slot), self._mission.slot_ms
        self._wait_until(start_ms - min(_MOST_HOLD_MS, slot_ms // 4))
        super()._wait_until(start_ms)
        while now_ms() < start_ms + slot_ms // 2:
            if ask_status(self._wiring.control).time_ms >= start_ms:
                break
            time.sleep(0.005)
        self._begun = slot

    def _wait_until(self, time_ms: int) -> None:
        while self._coming is not None and (left_ms := time_ms - now_ms()) > 0:
            self._relay_once(min(left_ms, _LOOK_MS))

    def _relay_once(self, wait_ms: int) -> None:
        assert self._coming is not None
        slot, looked_ms, faults = self._coming, now_ms(), self._faults_in(self._coming)
        for route, device, message in self._relay.listen(wait_ms):
            self._give_blocks()
            if isinstance(device, RealStation) or self._hears(device, slot, faults):
                self._asker = route
                self._talk([message], slot, faults)
        for device in self._relay.devices:
            device.check_heartbeats(looked_ms)

    def _faults_in(self, slot: int) -> list[Fault]:
        return active(self._faults, slot) if slot < self._mission.slots else []

    def _hears(self, terminal: RealDevice, slot: int, faults: Sequence[Fault]) -> bool:
        return self.terminals.is_in_touch(terminal.name, slot, faults)

    def _speak(self, slot: int, faults: Sequence[Fault]) -> list[m.Message]:
        self._give_blocks()
        return self._emulated(super()._speak(slot, faults))

    def _pass_on(
        self, sent: Traffic, frames: list[bytes], slot: int, faults: list[Fault], *, whole: bool
    ) -> list[m.Message]:
        asker, self._asker, mission = self._asker, b"", self._mission
        if self._begun < mission.slots and now_ms() >= mission.time_ms(self._begun + 1):
            self._doubt("in some slots the bench itself fell behind the clock")
        answers = super()._pass_on(sent, frames, slot, faults, whole=whole)
        if asker and not find(faults, "link-outage"):
            replies = [*Traffic.read(frames).messages, *[m.Ack()] * frames.count(ACK)]
            for reply in (one for one in replies if isinstance(one, m.Refusal | m.Ack)):
                self._relay.send(asker, reply)
        return answers

    def _doubt(self, why: str) -> None:
        """Take note that a decision was made unseen, so that what happened when is not known."""
        self._doubted_until = self._mission.slot_at(now_ms()) + RECOVERY_SLOTS
        self.judge.verdict.doubts.update(dict.fromkeys(_OF_TIMING, why))
        for slot in range(self._begun + 1, self._doubted_until + 1):
            self.judge.doubt(slot, why)

    def _answers(self, heard: list[m.Message], slot: int, faults: list[Fault]) -> list[m.Message]:
        """Give each message to the emulations, and then to any real device that it is for."""
        answers: list[m.Message] = []
        for message in heard:
            device, emulated = self._relay.listener(message), message
            if isinstance(device, RealTerminal) and device.loses(message):
                continue
            if isinstance(message, m.Consignment) and message.satellite in self._relay.terminals:
                emulated = self._relay.terminals[message.satellite].with_stand_in(message)
            answers += super()._answers([emulated], slot, faults)
            if isinstance(device, RealStation) and (route := device.route_for(message)):
                device.note_told(message)
                self._relay.send(route, emulated if device.blocks else message)
            elif isinstance(device, RealTerminal) and self._hears(device, slot, faults):
                device.note_told(message)
                self._relay.send(device.routes["terminal"], message)
        return self._emulated([*answers, *super()._answers([], slot, faults)])

    def _emulated(self, said: list[m.Message]) -> list[m.Message]:
        return [part for message in said for part in self._relay.emulated_part(message)]

    def _note_emulated(self, handled: Handled) -> None:
        if station := self._relay.stations.get(handled.station):
            station.note_emulated(handled)

    def _give_blocks(self) -> None:
        for station in self._relay.stations.values():
            station.give_blocks()

    def _settle(self, status: m.Status) -> bool:
        """Do what an operator can to bring the flight to rest, and return whether it is."""
        unconfirmed_bits = status.delivered_bits - status.confirmed_bits
        return not (
            status.closing
            or status.on_their_way
            or unconfirmed_bits > self.opening.delivered_bits - self.opening.confirmed_bits
            or self.terminals.unacknowledged
            or any(device.debts() for device in self._relay.devices)
        )

    def _relay_until(self, is_done: Callable[[m.Status], bool]) -> None:
        """Go on relaying until a condition holds, unless nothing has moved for too long."""
        assert self._coming is not None
        relay, seen, moved_ms, calm_looks = self._relay, set(), now_ms(), 0
        while calm_looks < 2:  # a report can bring a pairing, which shows only in the next status
            self._talk(self._speak(self._coming, []), self._coming, [])
            until_ms = now_ms() + _LOOK_MS
            while (left_ms := until_ms - now_ms()) > 0:
                self._relay_once(left_ms)
            status = self.status()
            calm_looks = calm_looks + 1 if is_done(status) else 0
            owed = frozenset(debt.failure for one in relay.devices for debt in one.debts())
            state = owed, status.confirmed_bits, status.on_their_way_bits, status.pools
            if state not in seen or status.closing:
                seen.add(state)
                moved_ms = now_ms()
            patience_ms = relay.patience_ms if owed else _REPEATS_MS
            if any(station.awaiting for station in relay.stations.values()):
                patience_ms = max(relay.patience_ms, _REPEATS_MS)
            if now_ms() > moved_ms + patience_ms:
                return


class RealContactEndpoint(RealEndpoint, ContactEndpoint):
    def come_to_rest(self) -> None:
        """Wait for the real devices, and then compare the emulated terminals' books."""
        super().come_to_rest()
        if self.terminals.keys:
            self._talk(self._emulated(self._inventories(self.terminals.keys)), self._begun, [])
            self._compare_at_the_end(self.status())

    def _settle(self, status: m.Status) -> bool:
        if keys := self.terminals.keys:
            pooled = {pool.satellite for pool in status.pools}
            holders = [name for name, key in keys.items() if key.blocks or name in pooled]
            self._talk(self._emulated(self._inventories(holders)), self._begun, [])
            differing = self.judge.key.inventories.mismatched(status) - self.terminals.real
            for satellite in sorted(differing):
                self._operator.reconcile(satellite, self._mission.slots)
            if differing:
                return False
        return super()._settle(status)
