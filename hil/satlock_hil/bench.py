"""The bench: fly a controller through a mission, slot by slot, and judge it."""

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from satlock_core.arrays import Ints
from satlock_core.errors import InputError
from satlock_core.mission.accounts import Pairing
from satlock_core.mission.scoring import pointing_after
from satlock_core.times import now_ms
from satlock_core.wire.client import Wire, ask_status, request
from satlock_core.wire.messages import (
    Ack,
    Command,
    Message,
    Refused,
    Report,
    Status,
    Tick,
    decode,
    encode,
)
from satlock_hil.devices.sensors import read_sensors
from satlock_hil.devices.terminals import Terminals
from satlock_hil.devices.truth import Truth
from satlock_hil.faults.channel import Channel
from satlock_hil.faults.fault import Fault, active, find
from satlock_hil.judge.judge import Judge, Reference
from satlock_hil.judge.verdict import Verdict

_STREAM = 4  # keeps the channel's luck apart from the other draws made with the same seed
_CLOSING_ROUNDS = 3  # last reports, then the pairings that they allow, then confirmations


@dataclass(frozen=True)
class Wiring:
    """How the bench reaches the controller."""

    control: Wire
    """For ticks and status. Faults never touch it."""
    devices: Wire
    crash: Callable[[list[bytes], float], list[bytes]] | None = None
    """Send these messages, kill the controller about this far through them (0 to 1), and start it
    again. Returns the replies that got out first."""
    real_time: bool = False


@dataclass(frozen=True, eq=False)
class Flight:
    chosen: Ints
    """Every option that the controller commanded, sorted."""
    reports: list[Report]
    pairings: list[Pairing]
    yielded_bits: float
    opening: Status
    closing: Status
    verdict: Verdict


def fly(
    wiring: Wiring,
    truth: Truth,
    faults: Sequence[Fault],
    seed: int,
    reference: Reference | None = None,
    before_slot: Callable[[int, Ints], None] | None = None,
) -> Flight:
    """`before_slot` gets the slot and the pointing once the last slot's reports are in."""
    if wiring.crash is None and any(fault.kind == "controller-kill" for fault in faults):
        raise InputError(
            "the bench cannot kill a controller that it did not start; "
            "use `satlock run --faults` for controller-kill"
        )
    mission = truth.mission
    bench = _Bench(wiring, truth, faults, seed, reference)
    for slot in range(mission.slots):
        bench.fly_slot(slot, before_slot)
    return bench.land()


class _Bench:
    def __init__(
        self,
        wiring: Wiring,
        truth: Truth,
        faults: Sequence[Fault],
        seed: int,
        reference: Reference | None,
    ) -> None:
        self._rig, self._truth, self._faults = wiring, truth, faults
        self._rng = np.random.default_rng([_STREAM, seed])
        self._up, self._down = Channel(self._rng), Channel(self._rng)
        self._reach(-1)
        self._opening = ask_status(wiring.control, pools=True)
        self._terminals = Terminals(truth, self._opening.pairings)
        self._judge = Judge(truth, faults, self._opening, reference)

    def fly_slot(self, slot: int, before_slot: Callable[[int, Ints], None] | None) -> None:
        mission, faults = self._truth.mission, active(self._faults, slot)
        # A kill falls either among the reports or on the decision.
        kill_at = self._rng.integers(2) if find(faults, "controller-kill") else None
        if kill_at == 0:
            self._crash(self._terminals.speak(faults), slot, faults)
        self._talk(
            [*self._terminals.speak(faults), *read_sensors(self._truth, slot, faults)], slot, faults
        )
        if before_slot:
            before_slot(slot, pointing_after(mission, self._judge.chosen[slot - 1] if slot else ()))
        if kill_at == 1:
            self._crash([Tick(time_ms=mission.time_ms(slot))], slot, faults)
        self._reach(slot)
        self._talk([], slot, faults)
        if slot in self._judge.probed:
            status = ask_status(self._rig.control, pools=True)
            self._judge.probe(slot, status)
            self._judge.audit(f"slot {slot}", status, self._terminals)
        self._terminals.operate(slot, faults)

    def land(self) -> Flight:
        """With every fault healed, let the last reports and pairings through."""
        end, terminals = self._truth.mission.slots, self._terminals
        for _ in range(_CLOSING_ROUNDS):
            self._talk(terminals.speak([]), end, [])
            self._reach(end)
            self._talk([], end, [])
        closing = ask_status(self._rig.control, pools=True)
        return Flight(
            chosen=np.array(sorted(set().union(*self._judge.chosen)), dtype=np.int64),
            reports=terminals.reports,
            pairings=terminals.pairings,
            yielded_bits=terminals.yielded_bits,
            opening=self._opening,
            closing=closing,
            verdict=self._judge.conclude(closing, terminals),
        )

    def _reach(self, slot: int) -> None:
        """In real time the bench acts at mid-slot, clear of the controller's boundaries."""
        mission = self._truth.mission
        if self._rig.real_time:
            time.sleep(max(0, mission.time_ms(slot) + mission.slot_ms / 2 - now_ms()) / 1000)
        else:
            request(self._rig.control, Tick(time_ms=mission.time_ms(slot)), Ack)

    def _talk(self, said: list[Message], slot: int, faults: list[Fault]) -> None:
        arriving = self._up.carry([encode(message) for message in said], slot, faults)
        self._listen(self._rig.devices.exchange(arriving), slot, faults)

    def _listen(self, replies: list[bytes], slot: int, faults: list[Fault]) -> None:
        decoded = {reply: _read(reply) for reply in replies}
        for message in decoded.values():
            if isinstance(message, Command):
                self._judge.see(message)
        for reply in self._down.carry(replies, slot, faults):
            if message := decoded.get(reply) or _read(reply):
                self._terminals.hear(message, slot, faults)

    def _crash(self, said: list[Message], slot: int, faults: list[Fault]) -> None:
        assert self._rig.crash is not None
        self._listen(self._rig.crash([encode(m) for m in said], self._rng.random()), slot, faults)
        status = ask_status(self._rig.control, pools=True)
        self._judge.audit(f"after the kill in slot {slot}", status, self._terminals)


def _read(frame: bytes) -> Message | None:
    with contextlib.suppress(Refused):
        return decode(frame)
    return None
