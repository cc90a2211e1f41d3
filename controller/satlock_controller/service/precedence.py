"""The rule that an operator's older request never undoes a newer one.

Files can arrive in any order, and hours after a command that came over the socket. So each action
stores its subject, and a request from a spool gives way to a later one on the same subject.
"""

import contextlib
from collections.abc import Iterator
from typing import Literal, NamedTuple

from satlock_controller.service.access import Sender
from satlock_controller.storage.ledger import Ledger
from satlock_controller.storage.spooled import SpoolRecords
from satlock_core.spool.contents import Request
from satlock_core.times import now_ms
from satlock_core.wire import messages as m

_KEPT_SUBJECTS = 20_000
_CLOCK_SLACK_MS = 2000
_SOCKET = ""  # the origin of every action that came through no spool


class Subject(NamedTuple):
    kind: Literal[
        "plan",
        "patch",
        "cancel",
        "model",
        "outage",
        "added outage",
        "retire",
        "ruling",
        "reconcile",
    ]
    name: str = ""
    start_ms: int = 0
    end_ms: int = 0
    """A plan's span."""

    def gives_way_to(self, later: "Subject") -> bool:
        """Return whether acting on this subject now could undo a later action on that one."""
        same_plan = self.name.startswith(later.name) or later.name.startswith(self.name)
        overlaps = self.start_ms < later.end_ms and later.start_ms < self.end_ms
        match self.kind, later.kind:
            case ("plan" | "patch", "plan") | ("plan", "patch"):
                return same_plan or overlaps
            case ("patch", "patch") | ("plan" | "patch", "cancel") | ("cancel", "plan" | "patch"):
                return same_plan
            case "added outage", "added outage":
                return False
            case "outage" | "added outage", "outage" | "added outage":
                return self.name == later.name
        return (self.kind, self.name) == (later.kind, later.name)


def subject_of(request: m.Message) -> Subject | None:
    """Return what an operator's request is about, or None if it can undo nothing."""
    match request:
        case m.Cancel():
            return Subject("cancel", request.plan.lower())
        case m.Outage():
            return Subject("added outage" if request.add else "outage", request.name)
        case m.Retire():
            return Subject("retire", request.station)
        case m.Ruling():
            return Subject("ruling", str(request.number))
        case m.Reconcile():
            return Subject("reconcile", request.satellite)
    return None


def beside_later_outages(ledger: Ledger, message: m.Message, sender: Sender) -> m.Message:
    """Return an outage as one to add, if only added ones have overtaken it. It must not be lost."""
    if sender.spooled and isinstance(message, m.Outage) and message.end_ms > message.start_ms:
        added = Subject("added outage", message.name)
        if added in _later_than(ledger, sender.spooled):
            return message.model_copy(update={"add": True})
    return message


def has_later_plan(ledger: Ledger, request: Request) -> bool:
    """Return whether a plan that was sent after a request has been accepted."""
    return any(later.kind == "plan" for later in _later_than(ledger, request))


@contextlib.contextmanager
def in_turn(ledger: Ledger, subject: Subject | None, sender: Sender) -> Iterator[None]:
    """Enclose an action. Refuse it if it is stale, and otherwise store its subject with it."""
    if subject is None:
        yield
        return
    for later in _later_than(ledger, sender.spooled) if sender.spooled else ():
        if subject.gives_way_to(later):
            about = later.name[:12] if later.kind in ("plan", "patch") else later.name
            newer = f"a newer request ({f'{later.kind} {about}'.strip()})"
            raise m.Refused("stale", f"{newer} was carried out first; send it again if it holds")
    with ledger.trail.with_each_action(lambda _: remember(ledger, subject, sender)):
        yield


def remember(ledger: Ledger, subject: Subject, sender: Sender) -> None:
    """Store that a subject has been acted on, unless the same origin has a later word on it."""
    request = sender.spooled
    origin, stamp = (request.origin, request.stamp) if request else (_SOCKET, 0)
    asked_ms = min(request.written_ms, now_ms()) if request else now_ms()
    last_bulletin = SpoolRecords(ledger.database).published().stamp
    with ledger.database.writing() as db:
        own = "FROM subjects WHERE (kind, name, origin) = (?, ?, ?)"
        db.execute(f"DELETE {own} AND stamp <= ?", (subject.kind, subject.name, origin, stamp))
        row = *subject, origin, stamp, asked_ms, last_bulletin
        added = db.execute("INSERT OR IGNORE INTO subjects VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)
        if added.rowcount:
            oldest = (added.lastrowid or 0) - _KEPT_SUBJECTS
            db.execute("DELETE FROM subjects WHERE rowid <= ?", (oldest,))


def _later_than(ledger: Ledger, request: Request) -> list[Subject]:
    """Return the subjects of the actions that were asked for after a request was written.

    Stamps order the requests of one spool. Any other action is earlier if the request's writer had
    a bulletin from after it. Otherwise the clocks decide, unless the writer's is plainly ahead.
    """
    written_ms = request.written_ms if request.written_ms <= now_ms() + _CLOCK_SLACK_MS else 0
    rows = ledger.database.read(
        "SELECT kind, name, start_ms, end_ms FROM subjects "
        "WHERE CASE origin WHEN ? THEN stamp > ? ELSE bulletin >= ? AND asked_ms > ? END",
        request.origin,
        request.stamp,
        request.seen,
        written_ms,
    )
    return list(map(Subject._make, rows))
