"""The controller's end of the talk with one device: what it sent, what came, and the verdict.

A check passes only once `expect` has been called for it. One that nothing reached is skipped.
"""

import contextlib
import secrets
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

import msgpack
from pydantic import BaseModel

from satlock_core.errors import SatlockError
from satlock_core.times import iso, now_ms
from satlock_core.wire import messages as m
from satlock_hil.conform.checks import CHECKS, DeviceKind
from satlock_hil.duties import LIMIT_SLOTS
from satlock_hil.judge.verdict import Verdict

Answer = TypeVar("Answer", bound=m.Message)

TEST_NAME = "conform"
"""The start of each name that is made up for a test."""
_TEST_ORDER = "c04f04c0"  # the first half of each order's identity
_SILENT_SLOTS = 6
_TICK_S = 0.05
_MOST_CHARACTERS = 500
_MOST_OTHERS = 10
_UNHEARD = (
    "nothing. On a socket, keys may be the cause: a device with a key is heard only with --keys, "
    "and then only with the right ones"
)
_SENT_BY = {
    "terminal": {"report", "paired", "parity", "inventory"},
    "station": {"grant", "consigned", "blocks", "sky", "stock"},
}


@dataclass(frozen=True)
class Settings:
    """What cannot be learnt from the wire. `satlock.conform` explains each."""

    slot_s: float
    wait_s: float
    restart: Callable[[], object] | None
    blocks: Path | None
    stations: tuple[str, str] | None
    contact_s: float
    distil_s: float
    commands: bool
    empty_pools: bool
    deliveries: Path | None
    terminals: int
    claims: bool


class Line(Protocol):
    """A socket or a serial port. A route stands for one connection.

    Once it is lost, using it raises a SatlockError.
    """

    def describe(self) -> str:
        """Return where devices are heard, and anything that has kept one from being heard."""

    def receive(self, wait_s: float) -> list[tuple[bytes, m.Message | m.Refused]]:
        """Return what has come, with its routes, after waiting this long at most for it."""

    def send(self, route: bytes, frame: bytes, /) -> None:
        """Send one frame."""


class Stopped(Exception):
    """Nothing more can be checked, for the reason that this gives."""


class Heard(NamedTuple):
    time_ms: int
    message: m.Message


class Exam:
    def __init__(
        self, kind: DeviceKind, line: Line, settings: Settings, announce: Callable[[str], None]
    ) -> None:
        self.kind, self._line, self.settings, self.announce = kind, line, settings, announce
        self.slot_ms = round(1000 * settings.slot_s)
        self.limit_s = LIMIT_SLOTS * settings.slot_s
        self.verdict = Verdict(failures={name: [] for name in CHECKS[kind]})
        self.left: list[str] = []
        """What the device is left with, of which its real controller's operator should know."""
        self.name = ""
        self.heartbeat = m.Heartbeat(satellites=())
        self.heard: list[Heard] = []
        """Everything but heartbeats and pings."""
        self.timeline: m.Timeline | None = None
        """The timeline that answers each heartbeat, if any does."""
        self.is_quiet = False
        """The controller seems to be out of reach, and answers nothing."""
        self.others: list[str] = []
        """The first few other devices of its kind that were heard."""
        self._checked: set[str] = set()
        self._route = b""
        self._routes: set[bytes] = set()
        """Every connection on which its heartbeat has come since it started."""
        self._is_restarting = False
        self._is_line_lost = False
        self._strays: dict[str, object] = {}
        """The first message of each type that was not the device's, or was refused."""
        self._number = self._heartbeats = 0
        self._longest_gap_s = 0.0
        self._listened_s = 0.0
        """The time spent listening. A stall at this end does not count against the device."""
        self._heartbeat_s: float | None = None
        """When the last heartbeat came, unless the device is not expected to be up."""

    def expect(self, check: str, is_so: object, sent: object, due: object, came: object) -> bool:
        """Note that a check was made, and fail it unless `is_so`. Return whether it held."""
        self._checked.add(check)
        if not is_so:
            told = f"sent {words(sent)}; expected {words(due)}; came {words(came)}"
            self.verdict.fail(check, told)
        return bool(is_so)

    def has_failed(self, *checks: str) -> bool:
        return any(self.verdict.failures[check] for check in checks)

    def skip(self, checks: Iterable[str], why: str) -> None:
        for check in checks:
            self.verdict.skip(check, why)

    def skip_unreached(self, why: str, checks: Iterable[str] = ()) -> None:
        """Skip those of these checks, or of all, that have no outcome yet."""
        known = self._checked | self.verdict.skipped.keys()
        self.skip((one for one in checks or self.verdict.failures if one not in known), why)

    def next_number(self) -> int:
        """Return a number above the last, which like a controller's revisions follows the clock."""
        self._number = max(self._number + 1, now_ms())
        return self._number

    def send(self, *messages: m.Message) -> None:
        for message in messages:
            self._send(self._route, m.encode(message))

    def send_garbled(self, message: m.Message) -> str:
        """Send noise, half a frame, and a whole one with a wrong checksum. Return that in words."""
        frame = m.encode(message)
        for bad in b"\xc1\xdb\xc0", frame[: len(frame) // 2], frame[:-1] + bytes([frame[-1] ^ 1]):
            self._send(self._route, bad)
        return f"with a wrong checksum, {words(message)}"

    def send_timeline(self, contacts: Iterable[m.Contact] = ()) -> m.Timeline:
        """Send a new revision, and from now on repeat it after each heartbeat."""
        self.timeline = m.Timeline(
            device="satellite" if self.kind == "terminal" else "station",
            name=self.name,
            revision=self.next_number(),
            contacts=tuple(contacts),
            terminals=self.settings.terminals if self.kind == "station" else 0,
        )
        self.send(self.timeline)
        return self.timeline

    def note_revision(self, revision: int) -> None:
        self.left.append(
            f"{self.name} has an empty timeline, of revision {revision}. It will ignore its own "
            f"controller's until that changes any contact after {iso(revision)} by its clock."
        )

    def ask(
        self,
        check: str,
        question: m.Message,
        kind: type[Answer],
        fits: Callable[[Answer], bool] = lambda answer: True,
    ) -> Answer | None:
        """Send a message and return its answer. If none comes in time, the check fails.

        For the check `unknown-fields`, the fields go in reverse, behind one that nobody knows.
        """
        mark, frame, sent = len(self.heard), m.encode(question), words(question)
        if check == "unknown-fields":
            fields = reversed(msgpack.unpackb(frame[:-4]).items())
            body = msgpack.packb({"from_a_later_release": [1, {"a": None}], **dict(fields)})
            frame = body + zlib.crc32(body).to_bytes(4, "big")
            sent = f"with an unknown field and the others in reverse, {sent}"
        self._send(self._route, frame)
        self.wait_for(lambda: any(map(fits, self.since(mark, kind))))
        answer = next(filter(fits, self.since(mark, kind)), None)
        if answer is None:
            self.require_alive()
        due = f"its `{kind.model_fields['type'].default}` within {self.limit_s:g} s"
        came = self.since(mark, kind)
        if answer is None and any(map(fits, came)):
            due += ", and no later"
        self.expect(check, answer, sent, due, came)
        return answer

    def since(self, mark: int, kind: type[Answer]) -> list[Answer]:
        """Return the messages of one kind that came after `heard` had this length."""
        return [one.message for one in self.heard[mark:] if isinstance(one.message, kind)]

    def wait_for(self, is_so: Callable[[], object], limit_s: float | None = None) -> bool:
        """Listen until something is so, by default for as long as an answer may take."""
        end_s = self._listened_s + (self.limit_s if limit_s is None else limit_s)
        while not is_so():
            if self._listened_s >= end_s:
                return False
            self._listen()
        return True

    def pause(self, duration_s: float) -> None:
        self.wait_for(lambda: False, duration_s)

    def wait_until(self, time_ms: int) -> None:
        while now_ms() < time_ms:
            self._listen()

    def require_alive(self) -> None:
        """Wait for a heartbeat, so that a device that has died is blamed for nothing else."""
        before = self._heartbeats
        while self._heartbeats == before:
            self._listen()

    def await_device(self, after: str = "nothing") -> None:
        """Wait for the first heartbeat of a device that may still be starting."""
        self._heartbeat_s, self._strays, before = None, {}, self._heartbeats
        came = self.wait_for(lambda: self._heartbeats > before, self.settings.wait_s)
        due = f"a {self.kind}'s heartbeat within {self.settings.wait_s:g} s {self._line.describe()}"
        instead = [*self._strays.values()] or ("nothing" if self.name else _UNHEARD)
        if not self.expect("heartbeat", came, after, due, instead):
            raise Stopped("the device was not heard")

    def restart(self) -> bool:
        """Have the device killed and started again, and return whether that was done."""
        if not self.settings.restart:
            self.skip(["restart"], "nothing can restart the device; give --restart")
            return False
        self.announce("Restarting it")
        try:
            self.settings.restart()
        except SatlockError as error:
            return self.expect("restart", False, "nothing", "it to be restarted", f"{error}")
        self._heartbeat_s, self._is_restarting = None, True
        self._listen()  # to what it said before it died, which is mixed with what it has said since
        self._routes, self._is_restarting = set(), False
        self.await_device("nothing since the restart")
        return True

    def _listen(self) -> None:
        began_s, arrivals = time.monotonic(), []
        with self._using_line():
            arrivals = self._line.receive(_TICK_S)
        if self._is_line_lost:
            raise Stopped("the line was lost")
        self._listened_s += min(time.monotonic() - began_s, 2 * _TICK_S)
        for route, message in arrivals:
            self._take(route, message)
        silence_s = _SILENT_SLOTS * self.settings.slot_s
        if self._heartbeat_s is not None and self._listened_s > self._heartbeat_s + silence_s:
            self._fail_heartbeat(f"no more for {silence_s:g} s, so the test stopped")
            self._heartbeat_s = None
            raise Stopped("the device fell silent")

    def _take(self, route: bytes, message: m.Message | m.Refused) -> None:
        if isinstance(message, m.Heartbeat) and self._is_the_device(message):
            self._take_heartbeat(route, message)
        elif isinstance(message, m.Ping):
            self._reply(route, message)
        elif not isinstance(message, m.Refused) and message.type in _SENT_BY[self.kind]:
            self.heard.append(Heard(now_ms(), message))
            if not isinstance(message, m.Report):
                self._reply(route, m.Ack())
        else:
            self._strays.setdefault(getattr(message, "type", "refused"), message)
            if isinstance(message, m.Refused):
                self._reply(route, m.Refusal(reason=message.reason, detail=message.detail))
            is_up = self._heartbeat_s is not None  # a line may carry noise while a device starts
            if is_up and route == self._route and not isinstance(message, m.Heartbeat):
                due = f"only what a {self.kind} may send, as the protocol gives it"
                self.expect("messages", False, "nothing wrong", due, message)

    def _is_the_device(self, heartbeat: m.Heartbeat) -> bool:
        """Return whether a heartbeat is the device's. The first one that is heard names it."""
        stations = *heartbeat.stations, *heartbeat.delivery_stations, *heartbeat.troubles
        names = heartbeat.satellites if self.kind == "terminal" else stations
        if names and not self.name:
            self.name, self.heartbeat = names[0], heartbeat
            self._checked.add("messages")
        others = dict.fromkeys([*self.others, *(one for one in names if one != self.name)])
        self.others = [*others][:_MOST_OTHERS]
        return self.name in names

    def _take_heartbeat(self, route: bytes, heartbeat: m.Heartbeat) -> None:
        self._check_route(route)
        self._check_gap()
        self._route, self._heartbeat_s = route, self._listened_s
        self._heartbeats += 1
        if self.timeline:
            coming = tuple(one for one in self.timeline.contacts if one.end_ms > now_ms())
            if coming != self.timeline.contacts:
                changes = {"revision": self.next_number(), "contacts": coming}
                self.timeline = self.timeline.model_copy(update=changes)
            self._reply(route, self.timeline)
        self._reply(route, m.Ack())

    def _check_route(self, route: bytes) -> None:
        """Stop if two connections take turns. A device that connects again never goes back."""
        if route != self._route and route in self._routes and not self._is_restarting:
            came = (
                f"a second connection that also spoke for {self.name!r}. Stop the other device "
                "or process that has this name"
            )
            self.expect("heartbeat", False, "nothing wrong", "one device of that name", came)
            raise Stopped("a second connection spoke for the device")
        self._routes.add(route)

    def _check_gap(self) -> None:
        """Fail the first late heartbeat, and any that is later still."""
        if self._heartbeat_s is not None:
            gap_s = self._listened_s - self._heartbeat_s
            if round(gap_s, 1) > self._longest_gap_s and gap_s > self.limit_s:
                self._longest_gap_s = round(gap_s, 1)
                self._fail_heartbeat(f"the next {gap_s:.1f} s later, at {iso(now_ms())}")

    def _fail_heartbeat(self, came: str) -> None:
        due = f"a heartbeat in each slot of {self.settings.slot_s:g} s (see --slot)"
        sent = "nothing" if self.is_quiet else "an ack to a heartbeat"
        self.expect("heartbeat", False, sent, due, came)

    def _reply(self, route: bytes, message: m.Message) -> None:
        if not self.is_quiet:
            self._send(route, m.encode(message))

    def _send(self, route: bytes, frame: bytes) -> None:
        """Send a frame. A lost line stops the test at its next wait, so tidying goes on."""
        with self._using_line():
            self._line.send(route, frame)

    @contextlib.contextmanager
    def _using_line(self) -> Iterator[None]:
        try:
            yield
        except SatlockError as error:
            if not self._is_line_lost:
                self._is_line_lost = True
                self.expect("heartbeat", False, "nothing wrong", "a line that lasts", f"{error}")


def new_order() -> str:
    """Return an identity that no earlier test has had, and that marks its block as a test's."""
    return _TEST_ORDER + secrets.token_hex(4)


def is_of_a_test(order: str) -> bool:
    return order.startswith(_TEST_ORDER)


def part(order: str, start: int, end: int) -> m.Slice:
    return m.Slice(order=order, offset_bits=start, bits=end - start)


def words(thing: object) -> str:
    """Return text, a message or a list of them in one short line."""
    if isinstance(thing, list):
        text = " and ".join(dict.fromkeys(map(words, thing))) or "nothing"
    else:
        text = thing if isinstance(thing, str) else _shown(thing)
    return text if len(text) <= _MOST_CHARACTERS else f"{text[:_MOST_CHARACTERS]}..."


def _shown(value: object) -> str:
    match value:
        case m.Refused():
            return f"a frame that a controller refuses as {value.reason} ({value.detail!r})"
        case m.Slice() if not isinstance(value, m.HeldSlice):
            return f"{value.order}[{value.offset_bits}:{value.offset_bits + value.bits}]"
        case BaseModel():
            fields = dict(value)
            kind = fields.pop("type", "")
            return f"{kind}({', '.join(f'{name}={_shown(one)}' for name, one in fields.items())})"
        case tuple():
            return f"[{', '.join(map(_shown, value))}]"
        case bytes():
            return f"<{value.hex()}>"
        case _:
            return repr(value)
