"""The bench: fly a controller through a mission, slot by slot, and judge it."""

import contextlib
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from satlock_core.arrays import Ints
from satlock_core.errors import InputError
from satlock_core.mission.accounts import Pairing
from satlock_core.times import LAST_MS, now_ms
from satlock_core.wire.client import Wire, ask_status, request
from satlock_core.wire.messages import (
    Ack,
    Acknowledge,
    Done,
    Message,
    Refused,
    Report,
    Status,
    Tick,
    decode,
    encode,
)
from satlock_hil.devices.contact_terminals import ContactTerminals
from satlock_hil.devices.sensors import read_sensors
from satlock_hil.devices.slot_terminals import SlotTerminals
from satlock_hil.devices.terminals import Terminals
from satlock_hil.devices.truth import ContactTruth, Truth
from satlock_hil.faults.channel import Channel
from satlock_hil.faults.false_reports import false_report
from satlock_hil.faults.fault import Fault, active, find
from satlock_hil.judge.audit import TOO_OLD
from satlock_hil.judge.contacts.judge import ContactJudge
from satlock_hil.judge.evidence import Exchange
from satlock_hil.judge.judge import RECOVERY_SLOTS, TickJudge
from satlock_hil.judge.reference import ContactReference, Reference
from satlock_hil.judge.slots.judge import SlotJudge
from satlock_hil.judge.verdict import Verdict
from satlock_hil.trace import Direction, Trace

_STREAM = 4  # keeps the channel's luck apart from the other draws made with the same seed
_CLOSING_ROUNDS = 3  # last reports, then the pairings that they allow, then confirmations
_CLOSING_PATIENCE_S = 600.0
_NEED_AN_OPERATOR = ("false-report", "clock-step")
_ACK = encode(Ack())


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
    bridged: bool = False
    """Some devices speak through serial bridges, which keep state of their own."""


@dataclass(frozen=True, eq=False)
class Flight:
    chosen: Ints
    """Every option that the controller commanded, sorted; or its contacts, in order of start."""
    reports: list[Report]
    pairings: list[Pairing]
    yielded_bits: float
    opening: Status
    closing: Status
    verdict: Verdict
    trace: Trace


def fly(
    wiring: Wiring,
    truth: Truth | ContactTruth,
    faults: Sequence[Fault],
    seed: int,
    reference: Reference,
    before_slot: Callable[[int, Ints], None],
    wanted_slots: Iterable[int] = (),
) -> Flight:
    """`before_slot` gets the slot and the pointing once the last slot's reports are in.

    In lockstep, slots with nothing to decide are passed over, except the `wanted_slots`.
    """
    if wiring.crash is None and any(fault.kind == "controller-kill" for fault in faults):
        raise InputError(
            "the bench cannot kill a controller that it did not start; "
            "use `satlock run --faults` for controller-kill"
        )
    bench = _Bench(wiring, truth, faults, seed, reference)
    for slot in bench.slots_to_fly(wanted_slots):
        bench.fly_slot(slot, before_slot)
    return bench.land()


def _for_unit(
    truth: Truth | ContactTruth, faults: Sequence[Fault], opening: Status, reference: Reference
) -> tuple[Terminals, TickJudge]:
    if isinstance(truth, Truth):
        commanded = SlotTerminals(truth, opening)
        return commanded, SlotJudge(truth.mission, faults, opening, commanded, reference)
    assert isinstance(reference, ContactReference)
    terminals = ContactTerminals(truth, opening)
    return terminals, ContactJudge(truth.mission, faults, opening, terminals, reference)


class _Bench:
    def __init__(
        self,
        wiring: Wiring,
        truth: Truth | ContactTruth,
        faults: Sequence[Fault],
        seed: int,
        reference: Reference,
    ) -> None:
        self._wiring, self._truth, self._mission = wiring, truth, truth.mission
        self._rng = np.random.default_rng([_STREAM, seed])
        self._up, self._down = Channel(self._rng), Channel(self._rng)
        self._trace, self._tracing = Trace(), True
        self._begun = -1
        self._reach(-1)
        if self._status().unacknowledged:  # left from an earlier flight
            request(wiring.control, Acknowledge(), Done)
        self._opening = self._status()
        self._faults = [fault for fault in faults if not self._cannot_inject(fault)]
        self._terminals, self._judge = _for_unit(truth, self._faults, self._opening, reference)
        for fault in faults:
            if why := self._cannot_inject(fault):
                check = "clock" if fault.kind == "clock-step" else "receipts"
                self._judge.general.verdict.skip(check, f"{fault.kind} was left out: {why}")
        self._noticed_slots = 0

    def _cannot_inject(self, fault: Fault) -> str:
        if fault.kind in _NEED_AN_OPERATOR and not self._opening.role:
            return TOO_OLD + "response to it"
        if fault.kind == "clock-step" and self._wiring.real_time:
            return "the bench cannot set a real clock"
        return ""

    def slots_to_fly(self, wanted: Iterable[int]) -> Iterable[int]:
        if self._wiring.real_time:
            return range(self._mission.slots)
        return sorted({0, *wanted, *self._judge.needed_slots()})

    def fly_slot(self, slot: int, before_slot: Callable[[int, Ints], None]) -> None:
        if slot > self._begun + 1:
            self._skip_to(slot)
        judge, faults = self._judge, active(self._faults, slot)
        self._tracing = judge.watches(slot)
        self._acknowledge_in_time(faults)
        for fault in faults:
            if fault.kind == "clock-step" and fault.slot == slot:
                self._step_clock(slot, fault.step_s)
        # A kill falls either among the reports or on the decision.
        kill_at = self._rng.integers(2) if find(faults, "controller-kill") else None
        if kill_at == 0:
            self._crash(self._terminals.speak(slot, faults), slot, faults)
        said = [*self._terminals.speak(slot, faults), *self._false_reports(slot, faults)]
        self._talk([*said, *read_sensors(self._truth, slot, faults)], slot, faults)
        before_slot(slot, judge.pointing(slot))
        self._doubt_if_late(slot, slot)
        if kill_at == 1:
            self._begun = slot
            self._crash([Tick(time_ms=self._mission.time_ms(slot))], slot, faults)
        self._reach(slot)
        self._talk([], slot, faults)
        status = self._status_in(slot) if judge.watches(slot) else None
        self._doubt_if_late(slot, slot + 1)
        if self._wiring.bridged and not judge.calm[slot]:
            judge.doubt(slot, "in a fault, it is not known what a serial bridge passed on")
        self._terminals.finish(slot)
        judge.decided(slot, status)
        self._terminals.operate(slot, faults)

    def land(self) -> Flight:
        """With every fault healed, let the last reports and pairings through.

        Under a radio that takes until each satellite's next command pass.
        """
        mission, terminals = self._mission, self._terminals
        self._tracing = True
        for end in sorted([*{mission.slots, *mission.closing_slots.tolist()}] * _CLOSING_ROUNDS):
            self._talk(terminals.speak(end, []), end, [])
            self._reach(end)
            deadline = time.monotonic() + _CLOSING_PATIENCE_S
            while ask_status(self._wiring.control).closing and time.monotonic() < deadline:
                time.sleep(0.01)
                self._reach(end)
            self._talk([], end, [])
            terminals.finish(end)
        closing = self._status()
        return Flight(
            chosen=self._judge.chosen(),
            reports=terminals.reports,
            pairings=terminals.pairings,
            yielded_bits=terminals.yielded_bits,
            opening=self._opening,
            closing=closing,
            verdict=self._judge.conclude(closing),
            trace=self._trace,
        )

    def _status(self) -> Status:
        return ask_status(self._wiring.control, pools=True)

    def _status_in(self, slot: int) -> Status | None:
        """None if it came too late to describe this slot, as when a controller put it off."""
        status, next_ms = self._status(), self._mission.time_ms(slot + 1)
        if not (self._wiring.real_time and min(now_ms(), status.time_ms) >= next_ms):
            return status
        for check in "choices", "alarms", "counters":
            self._judge.general.verdict.skip(check, "some statuses came only in the next slot")
        return None

    def _reach(self, slot: int) -> None:
        """In real time the bench acts at mid-slot, clear of the controller's boundaries."""
        mission, self._begun = self._mission, slot
        if self._wiring.real_time:
            time.sleep(max(0, mission.time_ms(slot) + mission.slot_ms / 2 - now_ms()) / 1000)
        else:
            self._command(Tick(time_ms=mission.time_ms(slot)), Ack)

    def _skip_to(self, slot: int) -> None:
        """Let the devices finish, and go to the last moment before `slot`.

        The slot before is then too far gone to be flown, and what is said next is fresh.
        """
        idle = self._begun + 1
        self._talk(
            [*self._terminals.speak(idle, []), *read_sensors(self._truth, idle, [])], idle, []
        )
        self._begun = slot - 1
        self._command(Tick(time_ms=self._mission.time_ms(slot) - 1), Ack)

    def _doubt_if_late(self, slot: int, next_boundary: int) -> None:
        if self._wiring.real_time and now_ms() >= self._mission.time_ms(next_boundary):
            for doubted in range(slot, slot + RECOVERY_SLOTS + 1):
                self._judge.doubt(doubted, "in some slots the bench itself fell behind the clock")

    def _acknowledge_in_time(self, faults: list[Fault]) -> None:
        """As an operator would: once the trouble is over, and has been on show for a while."""
        self._noticed_slots = self._noticed_slots + 1 if self._judge.general.notices.waiting else 0
        if self._noticed_slots > 1 and not any(f.kind in _NEED_AN_OPERATOR for f in faults):
            self._command(Acknowledge(clock=True), Done)
            self._judge.acknowledged()
            self._noticed_slots = 0

    def _step_clock(self, slot: int, step_s: float) -> None:
        before = self._status()
        stepped_ms = min(max(0, before.time_ms + round(step_s * 1000)), LAST_MS)
        self._command(Tick(time_ms=stepped_ms), Ack)
        stepped = self._status()
        self._reach(slot - 1)
        replies = self._wiring.devices.exchange([])
        self._record("from-controller", replies)
        self._judge.clock_stepped(slot, before, stepped, self._status(), _readable(replies))

    def _false_reports(self, slot: int, faults: list[Fault]) -> list[Report]:
        """From the fault's satellite; or else from each that had work, and one at random."""
        fault = next((fault for fault in faults if fault.kind == "false-report"), None)
        # After a kill there may be orders that the bench never saw.
        if not fault or find(active(self._faults, slot - 1), "controller-kill"):
            return []
        mission, (time_ms, given) = self._mission, self._judge.work_in(slot - 1)
        names = [fault.satellite or str(self._rng.choice(mission.satellites))]
        return [
            false_report(mission, name, time_ms, list(given.values()), self._rng)
            for name in dict.fromkeys(names if fault.satellite else [*given, *names])
        ]

    def _command(self, message: Message, answer: type[Ack | Done]) -> None:
        if self._tracing:
            self._record("to-controller", [encode(message)])
        request(self._wiring.control, message, answer)

    def _talk(self, said: list[Message], slot: int, faults: list[Fault]) -> None:
        frames = [encode(message) for message in said]
        arriving = self._up.carry(frames, slot, faults)
        self._record("to-controller", arriving)
        sent = said if arriving == frames else _readable(arriving)
        whole = not self._wiring.bridged or bool(self._judge.calm[min(slot, self._mission.slots)])
        self._listen(sent, self._wiring.devices.exchange(arriving), slot, faults, whole=whole)

    def _crash(self, said: list[Message], slot: int, faults: list[Fault]) -> None:
        assert self._wiring.crash is not None
        frames = [encode(message) for message in said]
        self._record("to-controller", frames)
        self._listen(
            said, self._wiring.crash(frames, self._rng.random()), slot, faults, whole=False
        )
        deciding = self._begun == slot
        if not deciding:
            self._reach(slot - 1)  # unlike a real clock, the bench's does not outlast a restart
        self._judge.restarted(slot, self._status(), while_deciding=deciding)

    def _listen(
        self,
        sent: list[Message],
        replies: list[bytes],
        slot: int,
        faults: list[Fault],
        *,
        whole: bool,
    ) -> None:
        self._record("from-controller", replies)
        answers = _readable(replies)
        time_ms = self._mission.time_ms(self._begun)
        # A real clock may have begun a slot that the bench has yet to reach.
        begun = self._mission.slot_at(now_ms()) if self._wiring.real_time else self._begun
        self._judge.note(Exchange(time_ms, sent, answers, whole), max(begun, self._begun))
        arriving = self._down.carry(replies, slot, faults)
        for message in answers if arriving == replies else _readable(arriving):
            self._terminals.hear(message, slot, faults)

    def _record(self, direction: Direction, frames: list[bytes]) -> None:
        if self._tracing:
            shown = (frame for frame in frames if frame != _ACK)
            self._trace.add(self._mission.time_ms(self._begun), direction, shown)


def _readable(frames: list[bytes]) -> list[Message]:
    """Less those that are garbled, and the plain acknowledgements."""
    messages = []
    for frame in frames:
        if frame != _ACK:
            with contextlib.suppress(Refused):
                messages.append(decode(frame))
    return messages
