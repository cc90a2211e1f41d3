"""The ledger: what was held, decided and ordered. `totals` has the key, and `trail` the rest."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from satlock_controller.storage.database import Database, read_only_copy
from satlock_controller.storage.held_reports import HeldReports
from satlock_controller.storage.orders import Order
from satlock_controller.storage.schema import insert
from satlock_controller.storage.totals import Totals
from satlock_controller.storage.trail import Trail
from satlock_core.contacts.spans import Spans, covered
from satlock_core.wire.messages import Claim
from satlock_core.wire.revisions import Revision

_FOLDS_PER_SLOT = 20  # so that lowering the retention limit never stalls a slot
_SLOT = "SELECT time_ms, end_ms, plan, model, record FROM slots"
# A withdrawn contact is never reported, yet has an estimate if a clock that was ahead passed it.
_UNANSWERED = (
    "FROM orders WHERE setup_ms IS NOT NULL AND end_ms > time_ms AND estimated_bits > 0 "
    "AND NOT EXISTS "
    "(SELECT 1 FROM reports WHERE time_ms = orders.time_ms AND satellite = orders.satellite)"
)


class SlotRow(NamedTuple):
    time_ms: int
    end_ms: int
    plan: str
    model: str | None
    record: bytes


class Ledger:
    def __init__(self, folder: Path, keep_slots: int) -> None:
        self._keep_slots = keep_slots
        self.database = self._db = Database(folder)
        self.totals, self.held, self.trail = (
            Totals(self._db),
            HeldReports(self._db),
            Trail(self._db),
        )
        self.names = set(self._db.read("SELECT kind, name FROM names"))
        # These spare each tick and each upload from reading the whole history again.
        self._awaited_starts_ms: set[int] | None = None
        """The times at which unanswered contacts may start, or None until first needed."""
        self._last_used_in: dict[str, int] = {}
        """The number of each upload's last slot, among the slots that have been read."""

    @property
    def plans(self) -> dict[str, dict[str, Any]]:
        """The ids of the plans in the queue, oldest first, each with its place there."""
        places = self._marked("places", {})
        return {plan: places.get(plan, {}) for plan in self._marked("plans", [])}

    @property
    def running_plan(self) -> str | None:
        """The id of the plan that decided the last slot, unless it has been stopped since."""
        last = self.last_slot()
        return (
            last.plan if last and last.time_ms != self._marked("stopped_after_ms", None) else None
        )

    @property
    def model(self) -> str:
        """The id of the model that was uploaded last, or an empty string."""
        return str(self._marked("model", ""))

    @property
    def revision(self) -> Revision:
        return Revision(int(self._marked("revision", 0)), int(self._marked("revised_ms", 0)))

    @property
    def folded_before_ms(self) -> int:
        """The time before which orders and reports survive only in the totals."""
        return int(self._marked("folded_before_ms", 0))

    @property
    def claims(self) -> list[tuple[Claim, Spans]] | None:
        """The last claim on each station, with the time that was held there when it was made.

        A backup has None, since later claims may have given up any of that time.
        """
        if (saved := self._marked("claims", [])) is None:
            return None
        return [(Claim.model_validate_json(claim), covered(held)) for claim, held in saved]

    def keep_claims(self, claims: Sequence[tuple[Claim, Spans]]) -> None:
        self._mark(claims=[(claim.model_dump_json(), held) for claim, held in claims])

    def hold_plans(self, plans: dict[str, dict[str, Any]], names: set[tuple[str, str]]) -> None:
        """Store the queue, and add the (kind, name) pairs that devices may speak of."""
        with self._db.writing() as db:
            self._mark(plans=list(plans), places=plans)
            if (last := self.last_slot()) and last.plan not in plans:
                self._mark(stopped_after_ms=last.time_ms)
            db.executemany("INSERT OR IGNORE INTO names VALUES (?, ?)", names)
            self.totals.merge_plans_except(list(plans))
        self.names |= names

    def hold_model(self, model: str) -> None:
        self._mark(model=model)

    def add_orders(self, orders: Sequence[Order], revision: Revision) -> None:
        """Store new or revised orders, with the timelines' revision that follows from them."""
        with self._db.writing() as db:
            insert(db, "orders", orders)
            self._mark(revision=revision.number, revised_ms=revision.made_ms)
        if self._awaited_starts_ms is not None:
            self._awaited_starts_ms |= {one.time_ms for one in orders if one.estimated_bits}

    def add_slot(self, row: SlotRow, plans: Sequence[str]) -> None:
        """Store a decided slot and the ids of the `plans` still held, and fold old slots."""
        with self._db.writing() as db:
            insert(db, "slots", [row])
            # A pairing dated after this slot was ordered before it, by a clock that was ahead.
            # But a report on the time between them shows that the clock is behind now.
            db.execute(
                "UPDATE pairing_orders SET time_ms = ?1 WHERE time_ms >= ?2 AND NOT EXISTS "
                "(SELECT 1 FROM reports WHERE time_ms >= ?2 AND end_ms <= pairing_orders.time_ms)",
                row[:2],
            )
            self._mark(plans=plans)
            self._fold()

    def orders(self, satellite: str, time_ms: int) -> list[Order]:
        """Return a satellite's orders for a time. A contact that was swapped leaves several."""
        query = "SELECT * FROM orders WHERE time_ms = ? AND ? IN (satellite, partner)"
        return list(map(Order._make, self._db.read(query, time_ms, satellite)))

    def contacts_after(self, time_ms: int) -> list[Order]:
        """Return the contacts that end after a time, less those that were withdrawn."""
        query = (
            "SELECT * FROM orders WHERE setup_ms IS NOT NULL AND end_ms > ? AND end_ms > time_ms"
        )
        return list(map(Order._make, self._db.read(query, time_ms)))

    def awaited_bits(self, now_ms: int) -> list[tuple[str, str, int]]:
        """Return the satellite, station and estimated key of each contact that ended unreported."""
        orders = self.unanswered_contacts(now_ms)
        return [(order.satellite, order.target, order.estimated_bits or 0) for order in orders]

    def unanswered_contacts(self, now_ms: int) -> list[Order]:
        """Return the contacts that have ended, should have given key, and have no report."""
        query = f"SELECT * {_UNANSWERED}"
        if (starts_ms := self._awaited_starts_ms) is None:
            rows = self._db.read(f"{query} AND end_ms > 0").fetchall()  # so by the contacts' index
        else:
            rows = [
                row for ms in starts_ms for row in self._db.read(f"{query} AND time_ms = ?", ms)
            ]
        orders = list(map(Order._make, rows))
        self._awaited_starts_ms = {order.time_ms for order in orders}
        return [order for order in orders if order.end_ms <= now_ms]

    def stop_awaiting(self, orders: Sequence[Order]) -> None:
        """Expect no more key of these contacts. Their reports still count, if they do come."""
        with self._db.writing() as db:
            insert(db, "orders", [order._replace(estimated_bits=0) for order in orders])

    def last_orders(self, now_ms: int, most: int, *, contacts: bool) -> list[Order]:
        """Return the contacts, or the orders of slots, that ended last, with the newest first."""
        if contacts:
            chosen = "setup_ms IS NOT NULL AND end_ms > time_ms AND end_ms <= ?1 ORDER BY end_ms"
        else:
            chosen = "time_ms < ?1 AND end_ms > time_ms AND +end_ms <= ?1 ORDER BY time_ms"
        query = f"SELECT * FROM orders WHERE {chosen} DESC LIMIT ?2"
        return list(map(Order._make, self._db.read(query, now_ms, most)))

    def last_slot(self) -> SlotRow | None:
        """Return the slot decided most recently. After a wrong clock it may not be the latest."""
        row = self._db.read(f"{_SLOT} ORDER BY number DESC LIMIT 1").fetchone()
        return SlotRow(*row) if row else None

    def latest_decided(self) -> tuple[int, int]:
        """Return the start and the end of the latest slot that was ever decided."""
        query = "SELECT time_ms, end_ms FROM slots ORDER BY end_ms DESC LIMIT 1"
        start_ms, end_ms = self._db.read(query).fetchone() or (0, 0)
        return start_ms, end_ms

    def was_decided(self, start_ms: int, end_ms: int) -> bool:
        """Return whether any part of this span has been decided."""
        query = "SELECT time_ms FROM slots WHERE end_ms > ? ORDER BY end_ms LIMIT 1"
        (next_ms,) = self._db.read(query, start_ms).fetchone() or (end_ms,)
        return start_ms < self.folded_before_ms or next_ms < end_ms

    def void_slots_after(self, now_ms: int) -> int:
        """Delete the slots that were decided for later times, and return how many went.

        Those whose orders were answered stay, since their key is real. So does every contact, since
        it is ordered ahead of its time and may yet be flown.
        """
        self._last_used_in.clear()
        with self._db.writing() as db:
            unanswered = "time_ms > ? AND time_ms NOT IN (SELECT time_ms FROM reports)"
            db.execute(f"DELETE FROM orders WHERE setup_ms IS NULL AND {unanswered}", (now_ms,))
            self._mark(folded_before_ms=min(self.folded_before_ms, now_ms))
            return db.execute(f"DELETE FROM slots WHERE {unanswered}", (now_ms,)).rowcount

    def uploads_in_use(self) -> set[str]:
        """Return the ids of the uploads that the controller or a replay still needs."""
        rows = self._db.read(
            "SELECT MAX(number), plan, model FROM slots WHERE number > ? GROUP BY 2, 3 ORDER BY 1",
            max(self._last_used_in.values(), default=0),
        )
        used = self._last_used_in | {name: last for last, *names in rows for name in names if name}
        (oldest,) = self._db.read("SELECT IFNULL(MIN(number), 0) FROM slots").fetchone()
        self._last_used_in = {name: last for name, last in used.items() if last >= oldest}
        return {*self.plans, self.model, *self._last_used_in}

    def _mark(self, **marks: object) -> None:
        with self._db.writing() as db:
            rows = [(name, json.dumps(value)) for name, value in marks.items()]
            db.executemany("REPLACE INTO marks VALUES (?, ?)", rows)

    def _marked(self, name: str, default: object) -> Any:
        row = self._db.read("SELECT value FROM marks WHERE name = ?", name).fetchone()
        return json.loads(str(row[0])) if row else default

    def _fold(self) -> None:
        """Drop the oldest slots, with their orders and reports, which the totals include."""
        ends = "SELECT (SELECT MIN(number) FROM slots), (SELECT MAX(number) FROM slots)"
        oldest, newest = self._db.read(ends).fetchone()
        if newest - oldest < self._keep_slots:
            return
        with self._db.writing() as db:
            upto = min(newest - self._keep_slots, oldest + _FOLDS_PER_SLOT)
            db.execute("DELETE FROM slots WHERE number <= ?", (upto,))
            (kept_ms,) = db.execute("SELECT time_ms FROM slots ORDER BY end_ms LIMIT 1").fetchone()
            for table in ("orders", "reports", "pairing_orders"):
                db.execute(f"DELETE FROM {table} WHERE time_ms < ?", (kept_ms,))
            self._mark(folded_before_ms=kept_ms)


def read_slots(path: Path) -> Iterator[SlotRow]:
    """Yield every slot that a ledger still holds. Its controller may be running."""
    with contextlib.closing(read_only_copy(path)) as db:
        yield from map(SlotRow._make, db.execute(f"{_SLOT} ORDER BY number"))
