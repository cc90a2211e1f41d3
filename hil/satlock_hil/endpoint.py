"""One controller on the bench, with its emulated devices, its faults and its judge."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from satlock_core.arrays import Ints
from satlock_core.errors import InputError
from satlock_core.mission.accounts import Accounts
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_file import encode_plan
from satlock_core.times import LAST_MS, now_ms
from satlock_core.wire import messages as m
from satlock_core.wire.capabilities import Capabilities
from satlock_core.wire.client import Wire, ask_status, request, send_upload
from satlock_hil.devices.key_users import KeyUsers
from satlock_hil.devices.sensors import read_sensors
from satlock_hil.devices.sites import Sites
from satlock_hil.devices.slot_terminals import SlotTerminals
from satlock_hil.devices.terminals import Terminals
from satlock_hil.devices.truth import Truth
from satlock_hil.faults.false_reports import false_report
from satlock_hil.faults.fault import Fault, active, find
from satlock_hil.faults.left_out import CHECK_OF, Setting
from satlock_hil.fleet import Flown
from satlock_hil.ground_network import GroundNetwork, OnBoard, Placement
from satlock_hil.judge.evidence import Exchange
from satlock_hil.judge.judge import RECOVERY_SLOTS, Judge
from satlock_hil.judge.reference import KnownPlan, Reference
from satlock_hil.judge.secrecy import SecrecyCheck
from satlock_hil.judge.slots.judge import SlotJudge
from satlock_hil.judge.stations import StationCheck
from satlock_hil.operator import Answer, Operator
from satlock_hil.paths import ACK, GroundPath, MessagePath, RadioPath, Traffic
from satlock_hil.spool.link import SpoolLink, Spools
from satlock_hil.trace import Direction, Trace

_CLOSING_PATIENCE_S = 600.0
_MOST_ROUNDS = 10_000  # of answers to answers, which only a broken controller could reach


class Backups(Protocol):
    """The means to back up a running controller, and to put the backup in its ledger's place."""

    def back_up(self) -> None: ...

    def restore(self) -> None:
        """Stop the controller, and start it from the last backup."""


@dataclass(frozen=True)
class Wiring:
    """The connections through which the bench reaches one controller."""

    control: Wire
    """The control wire carries ticks, uploads and statuses. Faults never garble it."""
    devices: Wire
    crash: Callable[[list[bytes], float], list[bytes]] | None = None
    """This sends some messages, kills the controller about so far through them (0 to 1), starts it
    again, and returns the replies that got out first."""
    real_time: bool = False
    bridged: bool = False
    """Some devices speak through serial bridges, which keep state of their own."""
    backups: Backups | None = None
    state: Path | None = None
    """The controller's state folder, if the bench can see it."""
    spools: Spools | None = None
    """The spools through which alone plans and their statuses travel, if the flight has any."""


class Bench(NamedTuple):
    """What all the controllers of a flight share."""

    network: GroundNetwork
    faults: Sequence[Fault]
    seed: int
    trace: Trace
    sites: Sites
    stations: StationCheck
    secrecy: SecrecyCheck


class Endpoint:
    """This member of a fleet plays every device, and the operator, for one real controller.

    By itself it flies a mission of slots. `ContactEndpoint` adds what contacts need.
    """

    def __init__(
        self, wiring: Wiring, placement: Placement, bench: Bench, reference: Reference[Any]
    ) -> None:
        """Upload the first plan, and bring the controller to just before the mission."""
        for kind, means in ("controller-kill", wiring.crash), ("restored-backup", wiring.backups):
            if means is None and any(fault.kind == kind for fault in bench.faults):
                raise InputError(
                    "the bench cannot kill a controller that it did not start; "
                    f"use `satlock run --faults` for {kind}"
                )
        self.placement, self._mission = placement, placement.truth.mission
        self._wiring, self._reference = wiring, reference
        self._bench, self._tracing = bench, True
        self._last_plan = reference.known.plan if reference.known else None
        self._put_off: list[m.Message] = []
        self._path: MessagePath = GroundPath(bench.seed)
        self.spool: SpoolLink | None = None
        if isinstance(placement, OnBoard):
            self._path = RadioPath(placement, bench.seed)
            if wiring.spools:
                self.spool = SpoolLink(wiring.spools, placement, wiring.control, bench.seed)
        if plan := bench.network.take_upload(placement, 0):
            self.upload(plan, 0)
        for plan in self.spool.carry(0, is_before_launch=True) if self.spool else ():
            self._follow(plan, 0)
        self._reach(-1)
        if self.status().unacknowledged:  # left from an earlier flight
            request(wiring.control, m.Acknowledge(), m.Done)
        self.opening = self._reported = self.status()
        own = [one for one in bench.faults if one.satellite in (None, *self._mission.satellites)]
        setting = Setting(
            self._mission,
            Capabilities.of(self.opening),
            wiring.real_time,
            placement.is_on_the_ground,
            has_plan=bool(reference.known),
            numbered=self._taking_deliveries(own),
        )
        self._faults = [fault for fault in own if not setting.why_left_out(fault, own)]
        self.terminals, self.judge = self._devices_and_judge(setting.numbered)
        for fault in own:
            if why := setting.why_left_out(fault, own):
                self.judge.verdict.skip(CHECK_OF[fault.kind], f"{fault.kind} was left out: {why}")
        self._operator = Operator(self._mission, self.judge, self._command)
        self._users = KeyUsers(self._mission, self.opening, self._faults)
        self._kill_on_decision = self._was_restored = False

    def slots_to_fly(self) -> Iterable[int]:
        if self._wiring.real_time:
            return range(self._mission.slots)
        rounds = self.spool.round_slots if self.spool else ()
        return {*self.judge.needed_slots(), *self._users.needed_slots(), *rounds}

    def listen(self, slot: int) -> None:
        if slot > self._begun + 1:
            self._skip_to(slot)
        faults = active(self._faults, slot)
        self._tracing = self.judge.watches(slot)
        self._operator.acknowledge_in_time(faults)
        self._before_listening(slot, faults)
        if self._hears_the_ground(slot):
            self._step_in(slot, faults)
        for fault in faults:
            if fault.kind == "clock-step" and fault.slot == slot:
                self._step_clock(slot, fault.step_s)
        # A kill falls either among the devices' messages or on the decision. After a restore it is
        # never the latter, since the controller could come back with its backup's time.
        killed = find(faults, "controller-kill") is not None
        on_decision = killed and bool(self._path.rng.integers(2))
        self._kill_on_decision = on_decision and not self._was_restored
        readings = read_sensors(self.placement.truth, slot, faults)
        if killed and not self._kill_on_decision:
            said = [*self._speak(slot, faults), *readings]
            self._crash(self._path.to_dying_controller(said, slot, faults), slot, faults)
        said = [*self._speak(slot, faults), *self._false_reports(slot, faults), *readings]
        figures = self._users.speak(slot, self._arrived)
        self.judge.note_figures(figures, slot)
        self._talk([*said, *figures], slot, faults)
        self._after_listening(slot, faults)

    def reported_accounts(self, slot: int) -> Accounts:
        status = self.status() if self.placement.is_on_the_ground else self._reported
        status = self.spool.status() if self.spool else status
        delivered, time_ms = self.placement.own_deliveries(status), self._mission.time_ms(slot)
        return Accounts.of(self._mission, status.pools, delivered, status.stocks, time_ms)

    def pointing(self, slot: int) -> Ints:
        return self.judge.pointing(slot)

    def is_reachable(self, slot: int) -> bool:
        """Return whether a plan can go up. While a `cancel` lasts, the operator sends none."""
        return self._hears_the_ground(slot) and not find(active(self._faults, slot), "cancel")

    def upload(self, plan: Plan, slot: int) -> None:
        if self.spool:
            self.spool.send(plan)
        else:
            send_upload(self._wiring.control, encode_plan(plan))
            self._follow(plan, slot)

    def decide(self, slot: int) -> None:
        judge, faults = self.judge, active(self._faults, slot)
        self._upload_again(slot)
        if self.spool and slot in self.spool.round_slots and self.is_reachable(slot):
            for plan in self.spool.carry(slot):
                self._follow(plan, slot)
        self._doubt_if_late(slot, slot)
        judge.deciding(slot)
        if self._kill_on_decision:
            self._begun = slot
            tick = m.Tick(time_ms=self._mission.time_ms(slot))
            self._crash(Traffic.written([tick]), slot, faults)
        self._reach(slot)
        self._talk([], slot, faults, deciding=True)
        status = self._status_in(slot) if judge.watches(slot) else None
        if status and self._hears_the_ground(slot):
            self._reported = status
        self._doubt_if_late(slot, slot + 1)
        if self._wiring.bridged and not judge.calm[slot]:
            judge.doubt(slot, "in a fault, it is not known what a serial bridge passed on")
        self.terminals.finish(slot)
        judge.decided(slot, status)
        self.terminals.operate(slot, faults)

    def land(self, slot: int) -> None:
        """Let the last reports and pairings through, with every fault healed."""
        self._tracing = True
        self._operator.declare_outages([])
        self._talk(self._speak(slot, []), slot, [])
        self._reach_and_close(slot)
        self._talk([], slot, [])
        self.terminals.finish(slot)

    def come_to_rest(self) -> None:
        """Do nothing, since in a mission of slots no key is on its way once it is confirmed."""

    def flown(self) -> Flown:
        return Flown(self.judge.chosen(), self.terminals.pairings)

    def status(self) -> m.Status:
        status = ask_status(self._wiring.control, pools=True)
        if status.alarms or status.unacknowledged:
            self._bench.secrecy.see(
                "a status", [repr((status.alarms, status.unacknowledged)).encode()]
            )
        return status

    def _taking_deliveries(self, faults: Sequence[Fault]) -> Set[str]:
        """Return the satellites whose terminals take deliveries."""
        return frozenset()

    def _devices_and_judge(self, numbered: Set[str]) -> tuple[Terminals, Judge]:
        truth, opening = self.placement.truth, self.opening
        assert isinstance(truth, Truth)
        terminals = SlotTerminals(truth, opening)
        return terminals, SlotJudge(
            truth.mission, self._faults, opening, terminals, self._reference
        )

    def _before_listening(self, slot: int, faults: list[Fault]) -> None:
        """Inject the faults of key that begin or end with a slot. A mission of slots has none."""

    def _after_listening(self, slot: int, faults: list[Fault]) -> None:
        """Deal with books that differ. In a mission of slots they never do."""

    def _speak(self, slot: int, faults: Sequence[Fault]) -> list[m.Message]:
        """Return what the terminals and the stations have to say just before a slot."""
        put_off, self._put_off = self._put_off, []
        return [*put_off, *self.terminals.speak(slot, faults)]

    def _answers(self, heard: list[m.Message], slot: int, faults: list[Fault]) -> list[m.Message]:
        """Give the devices some messages, and return what they answer at once."""
        for message in heard:
            self.terminals.hear(message, slot, faults)
        return self.terminals.take_answers(slot)

    def _arrived(self) -> Counter[str]:
        """Return the bits that have reached each demand's users in this flight."""
        arrived: Counter[str] = Counter()
        for pairing in self.terminals.pairings:
            arrived[self._mission.demand_names[pairing.demand]] += round(pairing.bits)
        for report, bits in self.terminals.key_bits.items():
            arrived[report.target] += bits * (report.relay == "live")
        return arrived

    def _hears_the_ground(self, slot: int) -> bool:
        cut_off = self._path.cuts_off_the_planner(active(self._faults, slot))
        return self.placement.is_reachable(slot) and not cut_off

    def _step_in(self, slot: int, faults: list[Fault]) -> None:
        """Let the operator declare and clear outages, and cancel the plan."""
        self._operator.declare_outages(faults)
        known = self._reference.known
        if known and find(faults, "cancel") and not self.judge.plan_is_cancelled:
            self._operator.cancel(known, slot)

    def _follow(self, plan: Plan, slot: int) -> None:
        """Note that the controller accepted a plan just before a slot."""
        self._last_plan = plan
        self._reference.follow(KnownPlan(plan, self._mission.slot_at(plan.mission.start_ms), slot))

    def _upload_again(self, slot: int) -> None:
        """Send the last plan again if it was cancelled or lost, and is not over."""
        known, plan = self._reference.known, self._last_plan
        is_gone = known and (known.cancelled_in is not None or known.plan is not plan)
        is_over = plan and plan.mission.end_ms <= self._mission.time_ms(slot)
        is_needed = is_gone and not is_over and not (self.spool and self.spool.is_sending)
        if plan and is_needed and self.is_reachable(slot):
            if self._wiring.real_time:  # or a controller could still begin the slot before
                self._wait_until(self._mission.time_ms(slot) - self._mission.slot_ms // 4)
            self.upload(plan, slot)

    def _status_in(self, slot: int) -> m.Status | None:
        """Return the status, or None if it came too late to describe this slot."""
        status, next_ms = self.status(), self._mission.time_ms(slot + 1)
        if not (self._wiring.real_time and min(now_ms(), status.time_ms) >= next_ms):
            return status
        for check in "choices", "alarms", "counters":
            self.judge.verdict.skip(check, "some statuses came only in the next slot")
        return None

    def _reach(self, slot: int) -> None:
        """Bring the controller into a slot. In real time, wait for the slot's middle."""
        mission, self._begun = self._mission, slot
        if self._wiring.real_time:
            self._wait_until(mission.time_ms(slot) + mission.slot_ms // 2)
        else:
            self._command(m.Tick(time_ms=mission.time_ms(slot)), m.Ack)

    def _wait_until(self, time_ms: int) -> None:
        time.sleep(max(0, time_ms - now_ms()) / 1000)

    def _reach_and_close(self, slot: int) -> None:
        """Bring the controller into a slot after the mission, and wait for any closing pairing."""
        self._reach(slot)
        deadline = time.monotonic() + _CLOSING_PATIENCE_S
        while ask_status(self._wiring.control).closing and time.monotonic() < deadline:
            time.sleep(0.01)
            self._reach(slot)

    def _skip_to(self, slot: int) -> None:
        """Let the devices finish, and go to the last moment before `slot`.

        The slot before is then too far gone to be flown, and what is said next is fresh.
        """
        idle = self._begun + 1
        readings = read_sensors(self.placement.truth, idle, [])
        self._talk([*self._speak(idle, []), *readings], idle, [])
        self._begun = slot - 1
        self._command(m.Tick(time_ms=self._mission.time_ms(slot) - 1), m.Ack)

    def _doubt_if_late(self, slot: int, next_boundary: int) -> None:
        if self._wiring.real_time and now_ms() >= self._mission.time_ms(next_boundary):
            for doubted in range(slot, slot + RECOVERY_SLOTS + 1):
                self.judge.doubt(doubted, "in some slots the bench itself fell behind the clock")

    def _step_clock(self, slot: int, step_s: float) -> None:
        before = self.status()
        stepped_ms = min(max(0, before.time_ms + round(step_s * 1000)), LAST_MS)
        self._command(m.Tick(time_ms=stepped_ms), m.Ack)
        stepped = self.status()
        self._set_clock_before(slot)
        replies = Traffic.read(self._wiring.devices.exchange([]))
        self._record("from-controller", replies.frames)
        self.judge.clock_stepped(slot, before, stepped, self.status(), replies.messages)

    def _false_reports(self, slot: int, faults: list[Fault]) -> list[m.Report]:
        """Return a false report from the fault's satellite, or from each at work and one more."""
        fault = next((fault for fault in faults if fault.kind == "false-report"), None)
        # After a kill there may be orders that the bench never saw.
        if not fault or find(active(self._faults, slot - 1), "controller-kill"):
            return []
        mission, rng, (time_ms, given) = self._mission, self._path.rng, self.judge.work_in(slot - 1)
        names = [fault.satellite or str(rng.choice(mission.satellites))]
        return [
            false_report(mission, name, time_ms, list(given.values()), rng)
            for name in dict.fromkeys(names if fault.satellite else [*given, *names])
        ]

    def _command(self, message: m.Message, answer: type[Answer]) -> Answer:
        if self._tracing:
            self._record("to-controller", [m.encode(message)])
        return request(self._wiring.control, message, answer)

    def _talk(
        self, said: list[m.Message], slot: int, faults: list[Fault], *, deciding: bool = False
    ) -> None:
        """Send what the devices say, and then their answers to the replies, until they have none.

        Just after `deciding`, all but the grants wait, so the status shows what was decided on.
        """
        whole = not self._wiring.bridged or bool(self.judge.calm[min(slot, self._mission.slots)])
        for _ in range(_MOST_ROUNDS):
            sent = self._path.to_controller(said, slot, faults)
            self._record("to-controller", sent.frames)
            replies = self._wiring.devices.exchange(sent.frames)
            said = self._pass_on(sent, replies, slot, faults, whole=whole)
            if deciding:
                self._put_off += [one for one in said if not isinstance(one, m.Grant)]
                said = [one for one in said if isinstance(one, m.Grant)]
            if not said:
                return
        self.judge.verdict.fail("commands", f"slot {slot}: the controller's questions never end")

    def _crash(self, sent: Traffic, slot: int, faults: list[Fault]) -> None:
        assert self._wiring.crash is not None
        self._record("to-controller", sent.frames)
        replies = self._wiring.crash(sent.frames, self._path.rng.random())
        answers = self._pass_on(sent, replies, slot, faults, whole=False)
        deciding = self._begun == slot
        if not deciding:  # unlike a real clock, the bench's does not outlast a restart
            self._set_clock_before(slot)
        self.judge.restarted(slot, self.status(), while_deciding=deciding)
        if answers:
            self._talk(answers, slot, faults, deciding=deciding)

    def _set_clock_before(self, slot: int) -> None:
        """Go back to just before a slot. A restored ledger must not fly the slot that it lacks."""
        if self._was_restored:
            self._command(m.Tick(time_ms=self._mission.time_ms(slot) - 1), m.Ack)
        else:
            self._reach(slot - 1)

    def _pass_on(
        self, sent: Traffic, frames: list[bytes], slot: int, faults: list[Fault], *, whole: bool
    ) -> list[m.Message]:
        """Show the replies to the judge and the devices, and return what those answer."""
        self._record("from-controller", frames)
        mission, replies = self._mission, Traffic.read(frames)
        # A real clock may have begun a slot that the bench has yet to reach.
        begun = mission.slot_at(now_ms()) if self._wiring.real_time else self._begun
        exchange = Exchange(mission.time_ms(self._begun), sent.messages, replies.messages, whole)
        self.judge.note(exchange, max(begun, self._begun))
        return self._answers(self._path.to_devices(replies, slot, faults), slot, faults)

    def _record(self, direction: Direction, frames: list[bytes]) -> None:
        self._bench.secrecy.see(f"a message {direction.replace('-', ' the ')}", frames)
        if self._tracing:
            shown = (frame for frame in frames if frame != ACK)
            self._bench.trace.add(
                self._mission.time_ms(self._begun), direction, shown, self.placement.name
            )
