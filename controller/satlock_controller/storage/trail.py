"""The trail of what operators did and were told: actions, corrections, alarms, notices, outages.

It also has what the stations said of their mounts, which a restart must not forget.
"""

import contextlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from satlock_controller.storage.database import Database
from satlock_core.contacts.spans import Spans, covered
from satlock_core.wire.messages import Notice, Outage
from satlock_core.wire.outages import with_reserved

_KEPT_ROWS = 100_000  # of each kind


class Author(NamedTuple):
    """Who corrected the books, when and why."""

    time_ms: int
    who: str
    why: str


class Mount(NamedTuple):
    """What a station that takes timelines last said of itself."""

    trouble: str = ""
    outages: Spans = ()
    """The outages that were declared at the station."""


class Trail:
    def __init__(self, database: Database) -> None:
        self._db = database
        self._companions: list[Callable[[str], None]] = []

    def add_action(self, now_ms: int, who: str, public_key: str, action: str, detail: str) -> None:
        with self._db.writing():
            self._append("actions", [(now_ms, who, public_key, action, detail)])
            for write in self._companions:
                write(detail)

    @contextlib.contextmanager
    def with_each_action(self, write: Callable[[str], None]) -> Iterator[None]:
        """Within this block, call `write` with each action's words, in the action's transaction."""
        self._companions.append(write)
        try:
            yield
        finally:
            self._companions.pop()

    def add_correction(
        self, author: Author, satellite: str, subject: str, change: str, bits: int
    ) -> None:
        """Store a change to a pool or a demand's key that no report or pairing explains."""
        self._append("corrections", [(*author, satellite, subject, change, bits)])

    def last_correction(self) -> int:
        return int(self._db.read("SELECT IFNULL(MAX(number), 0) FROM corrections").fetchone()[0])

    def corrections_after(self, number: int) -> list[tuple[str, str, int]]:
        """Return the bits of the later corrections, added up by subject and kind of change."""
        query = "SELECT subject, change, SUM(bits) FROM corrections WHERE number > ? GROUP BY 1, 2"
        return self._db.read(query, number).fetchall()

    def add_alarms(self, changes: Iterable[tuple[int, str, str]]) -> None:
        """Store changes of alarms, each a time, a name and its subjects, or none if cleared."""
        self._append("alarms", changes)

    def add_notice(self, now_ms: int, name: str, subject: str, detail: str) -> bool:
        """Store a notice, or return False if one about that subject was given before."""
        query = "SELECT 1 FROM notices WHERE name = ? AND subject = ?"
        if self._db.read(query, name, subject).fetchone():
            return False
        self._append("notices", [(now_ms, name, subject, detail, None)])
        return True

    def unacknowledged(self, most: int, name: str | None = None) -> tuple[Notice, ...]:
        rows = self._db.read(
            "SELECT number, time_ms, name, detail FROM notices "
            "WHERE acknowledged_ms IS NULL AND name = IFNULL(?, name) ORDER BY number LIMIT ?",
            name,
            most,
        )
        return tuple(Notice(**dict(zip(Notice.model_fields, row, strict=True))) for row in rows)

    def acknowledge(self, now_ms: int, numbers: Sequence[int]) -> int:
        """Acknowledge these notices, or all if none is named, and return how many were waiting."""
        update = "UPDATE notices SET acknowledged_ms = ? WHERE acknowledged_ms IS NULL"
        with self._db.writing() as db:
            if not numbers:
                return db.execute(update, (now_ms,)).rowcount
            return db.executemany(
                f"{update} AND number = ?", [(now_ms, n) for n in numbers]
            ).rowcount

    def settle_notice(self, now_ms: int, name: str, subject: str) -> None:
        """Acknowledge the notice about one subject, since it has been dealt with."""
        with self._db.writing() as db:
            db.execute(
                "UPDATE notices SET acknowledged_ms = IFNULL(acknowledged_ms, ?) "
                "WHERE name = ? AND subject = ?",
                (now_ms, name, subject),
            )

    def outages(self) -> tuple[Outage, ...]:
        rows = self._db.read("SELECT * FROM outages ORDER BY 1, 2, 3")
        saved = (Outage(name=name, start_ms=start, end_ms=end) for name, start, end in rows)
        return with_reserved(saved, self._db.reserve)

    def keep_outages(self, name: str, outages: Iterable[Outage]) -> None:
        """Replace the outages of one name with those of that name among these."""
        with self._db.writing() as db:
            db.execute("DELETE FROM outages WHERE name = ?", (name,))
            rows = [(name, one.start_ms, one.end_ms) for one in outages if one.name == name]
            db.executemany("INSERT INTO outages VALUES (?, ?, ?)", rows)

    def mounts(self) -> dict[str, Mount]:
        rows = self._db.read("SELECT * FROM mounts")
        return {name: Mount(trouble, covered(json.loads(spans))) for name, trouble, spans in rows}

    def keep_mounts(self, mounts: Mapping[str, Mount]) -> None:
        with self._db.writing() as db:
            db.execute("DELETE FROM mounts")
            rows = [(name, one.trouble, json.dumps(one.outages)) for name, one in mounts.items()]
            db.executemany("INSERT INTO mounts VALUES (?, ?, ?)", rows)

    def drop_mount(self, station: str) -> None:
        with self._db.writing() as db:
            db.execute("DELETE FROM mounts WHERE station = ?", (station,))

    def _append(self, table: str, rows: Iterable[tuple[object, ...]]) -> None:
        with self._db.writing() as db:
            for row in rows:
                added = db.execute(f"INSERT INTO {table} VALUES (NULL{', ?' * len(row)})", row)
                oldest = (added.lastrowid or 0) - _KEPT_ROWS
                db.execute(f"DELETE FROM {table} WHERE number <= ?", (oldest,))
