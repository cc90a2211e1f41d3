"""The ledger's memory of a spool: the requests that it has answered, and what it has published."""

import json
from typing import NamedTuple

from satlock_controller.storage.database import Database
from satlock_core import limits
from satlock_core.spool.contents import Answer

_KEPT_ANSWERS = 1000  # for each key


class Published(NamedTuple):
    stamp: int
    """The highest stamp that the controller has given."""
    readers: str
    """A digest of the keys that the pages were sealed for."""
    pages: list[str]


class SpoolRecords:
    def __init__(self, database: Database) -> None:
        self._db = database

    def is_answered(self, request_id: str) -> bool:
        return bool(self._db.read("SELECT 1 FROM spooled WHERE id = ?", request_id).fetchone())

    def may_be_forgotten(self, public_key: str, written_ms: int) -> bool:
        """Return whether a request is so old that its answer could have been deleted."""
        query = "SELECT COUNT(*), MIN(written_ms) FROM spooled WHERE public_key = ?"
        count, oldest = self._db.read(query, public_key).fetchone()
        return bool(count >= _KEPT_ANSWERS and written_ms <= oldest)

    def add(self, answer: Answer, public_key: str, written_ms: int, told_after: int) -> None:
        """Store the answer to a request, to be told in the bulletins after a stamp."""
        with self._db.writing() as db:
            row = answer.id, public_key, written_ms, answer.refusal, answer.detail, told_after
            db.execute("REPLACE INTO spooled VALUES (?, ?, ?, ?, ?, ?)", row)
            db.execute(
                "DELETE FROM spooled WHERE id IN (SELECT id FROM spooled WHERE public_key = ? "
                "ORDER BY written_ms DESC LIMIT -1 OFFSET ?)",
                (public_key, _KEPT_ANSWERS),
            )

    def tell_again(self, request_id: str, now_stamp: int) -> None:
        with self._db.writing() as db:
            db.execute("UPDATE spooled SET told_after = ? WHERE id = ?", (now_stamp, request_id))

    def note_seen(self, public_key: str, bulletin_stamp: int) -> None:
        """Stop telling the answers that were in a bulletin which their sender has read."""
        with self._db.writing() as db:
            db.execute(
                "UPDATE spooled SET told_after = NULL WHERE public_key = ? AND told_after < ?",
                (public_key, bulletin_stamp),
            )

    def to_tell(self) -> tuple[Answer, ...]:
        rows = self._db.read(
            "SELECT id, refusal, detail FROM spooled WHERE told_after IS NOT NULL "
            "ORDER BY told_after DESC LIMIT ?",
            limits.SPOOL_REQUESTS,
        )
        return tuple(Answer(id=one, refusal=why, detail=detail) for one, why, detail in rows)

    def published(self) -> Published:
        row = self._db.read("SELECT value FROM marks WHERE name = 'spool'").fetchone()
        return Published(*json.loads(row[0])) if row else Published(0, "", [])

    def save_published(self, published: Published) -> None:
        with self._db.writing() as db:
            db.execute("REPLACE INTO marks VALUES ('spool', ?)", (json.dumps(published),))
