"""The rule that an operator's older request never undoes a newer one.

Files can arrive in any order, and hours after a command that came over the socket. So each action
stores its subject with its stamp, and a request from a spool gives way to a later one on the same.
"""

import contextlib
from collections.abc import Iterator
from typing import Literal, NamedTuple

from satlock_controller.service.access import Sender
from satlock_controller.storage.ledger import Ledger
from satlock_core.times import now_ms
from satlock_core.wire import messages as m

_KEPT_SUBJECTS = 20_000


class Subject(NamedTuple):
    kind: Literal[
        "plan", "patch", "cancel", "model", "outage", "added outage", "ruling", "reconcile"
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
            case "plan" | "patch", "plan":
                return same_plan or overlaps
            case ("plan" | "patch", "patch" | "cancel") | ("cancel", "plan" | "patch"):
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
        case m.Ruling():
            return Subject("ruling", str(request.number))
        case m.Reconcile():
            return Subject("reconcile", request.satellite)
    return None


@contextlib.contextmanager
def in_turn(ledger: Ledger, subject: Subject | None, sender: Sender) -> Iterator[None]:
    """Enclose an action. Refuse it if it is stale, and otherwise store its subject with it."""
    if subject is None:
        yield
        return
    read = ledger.database.read
    (highest,) = read("SELECT IFNULL(MAX(stamp), 0) FROM subjects").fetchone()
    stamp = sender.stamp or max(now_ms(), highest + 1)
    query = "SELECT kind, name, start_ms, end_ms FROM subjects WHERE stamp > ?"
    for later in map(Subject._make, read(query, stamp).fetchall()):
        if subject.gives_way_to(later):
            about = later.name[:12] if later.kind in ("plan", "patch") else later.name
            newer = f"a newer request ({f'{later.kind} {about}'.strip()})"
            raise m.Refused("stale", f"{newer} was carried out first; send it again if it holds")

    def store(detail: str) -> None:
        with ledger.database.writing() as db:
            db.execute(
                "INSERT INTO subjects VALUES (?, ?, ?, ?, ?) ON CONFLICT (kind, name) "
                "DO UPDATE SET stamp = MAX(stamp, excluded.stamp)",
                (*subject, stamp),
            )
            db.execute(
                "DELETE FROM subjects WHERE stamp < "
                "(SELECT stamp FROM subjects ORDER BY stamp DESC LIMIT 1 OFFSET ?)",
                (_KEPT_SUBJECTS,),
            )

    with ledger.trail.with_each_action(store):
        yield


def renew_upload(ledger: Ledger, upload_id: str, sender: Sender) -> None:
    """Note that an upload in use was sent again, so that no request from before then undoes it."""
    with ledger.database.writing() as db:
        db.execute(
            "UPDATE subjects SET stamp = MAX(stamp, ?) WHERE kind IN ('plan', 'patch') "
            "AND name = ? OR kind = 'model' AND ?",
            (sender.stamp or now_ms(), upload_id, upload_id == ledger.model),
        )
