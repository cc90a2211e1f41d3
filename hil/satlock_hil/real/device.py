"""What is asked of every real device: heartbeats, well-formed messages, and an answer in the end.

A device is judged by the messages that the relay really gave it, and its emulation goes on beside
it, unheard by the controller, to say what the right answers are.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import ClassVar, NamedTuple

from satlock_core.errors import InputError
from satlock_core.mission.mission import Mission
from satlock_core.times import iso, now_ms
from satlock_core.wire import messages as m
from satlock_hil.devices.sites import Sites
from satlock_hil.devices.terminals import Terminals
from satlock_hil.duties import LIMIT_SLOTS
from satlock_hil.judge.verdict import Verdict

_OF_THE_BOOKS = (
    *("choices", "receipts", "ledger", "pools", "pairings", "stock", "confirmations"),
    *("deliveries", "key", "devices", "alarms", "counters", "recovery"),
)
"""These checks of the controller rest on knowing what the devices hold."""
_OF_ORDERS = ("rules", "commands", "receipts", "pairings", "deliveries")
_OF_ANY_DEVICE = {
    "heartbeats": "it sends one in every slot, and they say what it takes",
    "messages": "all that it sends is well formed, and is its own to send",
}
_JITTER_MS = 200
_OVERLAP_MS = 1000  # in which a closed connection's last messages may follow its successor's first


class Loop(NamedTuple):
    """The parts of a flight that a real device is set beside."""

    mission: Mission
    terminals: Terminals
    sites: Sites
    controller: Verdict
    arrivals: Verdict
    """This is the part of the controller's verdict that is on the key in the stations' files."""
    patience_ms: int
    """A device has this long for what it still owes as the flight ends."""


class Debt(NamedTuple):
    """An answer or a report that a device owes."""

    check: str
    since_ms: int
    failure: str


class RealDevice(ABC):
    kind: ClassVar[str]
    all_checks: ClassVar[dict[str, str]]
    loop: Loop

    def __init__(self, name: str) -> None:
        self.name, self.heard_ms = name, 0
        self.routes: dict[str, bytes] = {}
        """The connection of its last heartbeat, for each role that it has taken."""
        self._replaced_ms: dict[tuple[str, bytes], int] = {}
        """By role and connection, when another connection first took that role from it."""
        self.verdict = Verdict({check: [] for check in _OF_ANY_DEVICE | self.all_checks})
        self._debts: dict[Hashable, Debt] = {}
        self._tried: set[str] = set()
        """The checks for which there has been something to judge."""
        self._is_silent = False
        self.hint = "try --weather clear, no faults, or another scenario"
        """What to do, or why, if it is given no work."""

    @property
    def meanings(self) -> dict[str, str]:
        """The checks that apply to it in this flight, and what each means."""
        return _OF_ANY_DEVICE | {check: self.all_checks[check] for check in self._own_checks()}

    @property
    @abstractmethod
    def had_work(self) -> bool:
        """Whether the device was told of any contact, command or delivery."""

    def join(self, loop: Loop) -> None:
        self.loop, self.heard_ms = loop, now_ms()

    def hear_heartbeat(self, route: bytes, heartbeat: m.Heartbeat) -> m.Heartbeat | None:
        """Take note of a heartbeat, and return its part for this device, if it has one."""
        before, own = dict(self.routes), self._own_part(route, heartbeat)
        for role, earlier in before.items():
            if earlier != route == self.routes.get(role):
                self._replaced_ms.setdefault((role, earlier), now_ms())
                if now_ms() - self._replaced_ms.get((role, route), now_ms()) > _OVERLAP_MS:
                    raise InputError(
                        f"a second connection spoke for {self.name} while the first still did, so "
                        "two devices have that name; stop or rename one of them"
                    )
        if own:
            self.heard_ms, self._is_silent = now_ms(), False
        return own

    def check_heartbeats(self, looked_ms: int) -> None:
        """Fail a silence, given a time by which all that had come has been heard."""
        slot_ms = self.loop.mission.slot_ms
        if looked_ms - self.heard_ms > max(LIMIT_SLOTS * slot_ms, slot_ms + _JITTER_MS):
            self._is_silent, slot = True, f"a slot of {slot_ms / 1000:g} s"
            self.fail("heartbeats", f"none came for over {slot} after {iso(self.heard_ms)}")

    @abstractmethod
    def examine(self, message: m.Message) -> bool:
        """Check a message that it has sent, and return whether that is for the controller."""

    def debts(self) -> list[Debt]:
        return list(self._debts.values())

    def conclude(self) -> None:
        """Fail what it has owed for too long, and skip the checks that had nothing to judge."""
        for debt in self.debts():
            if 2 * (waited_ms := now_ms() - debt.since_ms) >= self.loop.patience_ms:
                self.fail(debt.check, f"{debt.failure}, in {waited_ms / 1000:.0f} s (see --wait)")
            else:
                self.verdict.skip(debt.check, "the flight ended before its last answer was due")
            self.lose_track("left work undone")
        if self._is_silent:
            self.lose_track("fell silent")
        for check in self._own_checks():
            if check not in self._tried:
                self.verdict.skip(check, "the flight gave it no occasion")

    def fail(self, check: str, what: str) -> None:
        if any(self.loop.controller.failures[one] for one in _OF_ORDERS):
            self.verdict.excuse(self.all_checks, "the controller had given wrong orders")
        self._tried.add(check)
        self.verdict.fail(check, what)

    def mislead(self, check: str, what: str) -> None:
        """Fail a check in a way that leaves the bench unsure what the controller's books hold."""
        self.fail(check, what)
        self.lose_track(f"failed its check `{check}`")

    def lose_track(self, what: str) -> None:
        why = f"the real {self.kind} {self.name} {what}, so the right outcome is not known"
        self.loop.controller.excuse(_OF_THE_BOOKS, why)
        self.loop.arrivals.excuse(["key"], why)

    def _owe(self, subject: Hashable, check: str, failure: str) -> None:
        self._tried.add(check)
        self._debts.setdefault(subject, Debt(check, now_ms(), failure))

    @abstractmethod
    def _own_checks(self) -> list[str]: ...

    @abstractmethod
    def _own_part(self, route: bytes, heartbeat: m.Heartbeat) -> m.Heartbeat | None: ...
