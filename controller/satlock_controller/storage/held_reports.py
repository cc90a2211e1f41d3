"""Reports that were set aside uncounted, and what an operator made of each."""

from typing import Literal, NamedTuple

from satlock_controller.storage.database import Database
from satlock_core.wire.messages import Report

HeldState = Literal["held", "accepted", "rejected", "replaced"]
_FIELDS = "satellite", "time_ms", "relay", "target", "detections", "qber", "secret_bits", "order"
_COLUMNS = ", ".join(_FIELDS).replace("order", "order_id")


class HeldReport(NamedTuple):
    number: int
    state: HeldState
    reason: str
    report: Report


class HeldReports:
    def __init__(self, database: Database) -> None:
        self._db = database

    def waiting(self) -> int:
        """Return how many reports wait for a ruling."""
        return int(
            self._db.read("SELECT COUNT(*) FROM held_reports WHERE state = 'held'").fetchone()[0]
        )

    def numbered(self, number: int) -> HeldReport | None:
        return next(iter(self._where("number = ?", number)), None)

    def for_order(self, satellite: str, time_ms: int) -> list[HeldReport]:
        return self._where("time_ms = ? AND satellite = ?", time_ms, satellite)

    def uncounted(self, satellite: str) -> list[HeldReport]:
        """Return a satellite's reports that wait for a ruling, or were rejected."""
        return self._where("state IN ('held', 'rejected') AND satellite = ?", satellite)

    def add(self, report: Report, state: HeldState, reason: str, detail: str, now_ms: int) -> int:
        """Store a report, and return the number by which an operator can rule on it."""
        values = now_ms, state, reason, detail, *(getattr(report, name) for name in _FIELDS)
        with self._db.writing() as db:
            query = f"INSERT INTO held_reports VALUES (NULL{', ?' * len(values)})"
            return db.execute(query, values).lastrowid or 0

    def set_state(self, number: int, state: HeldState) -> None:
        with self._db.writing() as db:
            db.execute("UPDATE held_reports SET state = ? WHERE number = ?", (state, number))

    def _where(self, condition: str, *values: object) -> list[HeldReport]:
        query = f"SELECT number, state, reason, {_COLUMNS} FROM held_reports WHERE {condition}"
        return [
            HeldReport(number, state, reason, Report(**dict(zip(_FIELDS, fields, strict=True))))
            for number, state, reason, *fields in self._db.read(query, *values)
        ]
