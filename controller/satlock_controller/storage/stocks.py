"""Each demand's estimated stock. It changes in the same transaction as the delivery behind it."""

from typing import NamedTuple

from satlock_controller.storage.database import Database
from satlock_core.mission.mission import REVIEW_MS
from satlock_core.mission.stock import Stock

PENDING_MS = 2 * REVIEW_MS  # a pairing that stays unconfirmed for longer is not counted on
ARRIVALS_KEPT_MS = 3_600_000
_EARLY_MS = 60_000  # a key manager may show key this long before its arrival is booked


class KeyManagerHistory(NamedTuple):
    """The history of a demand's key manager, against which its next figure is judged."""

    read_ms: int | None = None
    """The time at which the key manager's figure was last believed."""
    read_bits: int = 0
    changed_ms: int = 0
    most_bits: int = 0
    """The key manager's first figure, with every delivery since."""
    proven: bool = False
    """The key manager has once shown most of the estimate, so its count is the stock."""
    since_change_bits: int = 0
    """The key that has arrived since its count last changed."""
    followed: bool = False
    """The held stock is its last figure, which has not yet been doubted or gone stale."""
    earlier_bits: float = 0.0
    """This field and the rest give the held stock just before the count last changed."""
    earlier_served_bits: float = 0.0
    earlier_dry_ms: float = 0.0
    earlier_dry_spells: int = 0


class KeptStock(NamedTuple):
    """A demand's two stocks. They are equal unless key is on its way or a key manager speaks."""

    counted: Stock
    """Decisions go by this stock, which grows when a terminal confirms a pairing."""
    held: Stock
    """The users hold this stock, which grows when key arrives."""
    history: KeyManagerHistory = KeyManagerHistory()


class Stocks:
    def __init__(self, database: Database) -> None:
        self._db = database

    def all(self) -> dict[str, KeptStock]:
        held = {row[0]: Stock(*row[1:]) for row in self._db.read("SELECT * FROM held_stocks")}
        split = 1 + len(Stock._fields)
        return {
            row[0]: KeptStock(Stock(*row[1:split]), held[row[0]], KeyManagerHistory(*row[split:]))
            for row in self._db.read("SELECT * FROM stocks")
        }

    def keep(self, demand: str, kept: KeptStock) -> None:
        rows = {"stocks": (*kept.counted, *kept.history), "held_stocks": kept.held}
        with self._db.writing() as db:
            for table, row in rows.items():
                db.execute(f"REPLACE INTO {table} VALUES (?{', ?' * len(row)})", (demand, *row))

    def deliver(self, deliveries: list[tuple[str, int, int]], *, travelling: bool = False) -> None:
        """Count deliveries, each a demand, a time and bits. Negative bits take some back.

        The users hold them at once, unless they are `travelling`. Only a demand with a use has any.
        """
        known = self.all() if deliveries else {}
        for demand, time_ms, bits in deliveries:
            if demand in known:
                counted, held, history = known[demand]
                history = history._replace(most_bits=history.most_bits + bits)
                kept = KeptStock(counted.filled(time_ms, bits), held, history)
                known[demand] = kept if travelling else self._arrived(demand, kept, time_ms, bits)
                self.keep(demand, known[demand])

    def arrive(self, demand: str, time_ms: int, bits: int) -> None:
        """Give the users key that was counted while it was travelling."""
        if kept := self.all().get(demand):
            self.keep(demand, self._arrived(demand, kept, time_ms, bits))

    def pending_bits(self, now_ms: int) -> dict[str, int]:
        """Return the key of each demand that was paired lately and is not yet confirmed.

        A delivery that an inventory brought has no pairing, and dates from when it was adopted.
        """
        query = (
            "SELECT demand, SUM(bits) FROM (SELECT demand, open_bits AS bits FROM pairing_orders "
            "WHERE time_ms > ?1 AND confirmed_ms IS NULL UNION ALL "
            "SELECT demand, bits FROM numbered_deliveries INDEXED BY deliveries_ordered "
            "WHERE paired_ms IS NULL AND keep_bits IS NULL AND pairing IS NULL AND ordered_ms > ?1"
            ") GROUP BY 1"
        )
        return dict(self._db.read(query, now_ms - PENDING_MS))

    def travelling_bits(self) -> dict[str, int]:
        """Return the key of each demand that is confirmed, and has yet to reach its stations."""
        query = (
            "SELECT demand, SUM(IFNULL(keep_bits, bits)) FROM numbered_deliveries "
            "INDEXED BY deliveries_open WHERE closed_ms IS NULL AND travels GROUP BY 1"
        )
        return dict(self._db.read(query))

    def arrived_since(self, demand: str, time_ms: int) -> int:
        """Return the key that has reached a demand's users after a time in the last hour."""
        query = "SELECT TOTAL(bits) FROM stock_arrivals WHERE demand = ? AND time_ms > ?"
        return int(self._db.read(query, demand, time_ms).fetchone()[0])

    def rewind(self, now_ms: int, slot_ms: int) -> None:
        """Date back any stock that a wrong clock put beyond this slot, so that it drains again."""
        for demand, (counted, held, history) in self.all().items():
            if max(counted.time_ms, held.time_ms) > now_ms + slot_ms:
                read_ms = history.read_ms and min(history.read_ms, now_ms)
                counted, held = (
                    one._replace(time_ms=min(one.time_ms, now_ms)) for one in (counted, held)
                )
                history = history._replace(read_ms=read_ms, changed_ms=now_ms)
                with self._db.writing() as db:
                    self.keep(demand, KeptStock(counted, held, history))
                    db.execute("UPDATE stock_arrivals SET time_ms = MIN(time_ms, ?)", (now_ms,))

    def _arrived(self, demand: str, kept: KeptStock, time_ms: int, bits: int) -> KeptStock:
        """Note an arrival, which a key manager may take a while to show, and return the stocks."""
        held, history = kept.held.filled(time_ms, bits), kept.history
        if bits > 0:
            with self._db.writing() as db:
                db.execute(
                    "DELETE FROM stock_arrivals WHERE demand = ? AND time_ms < ?",
                    (demand, held.time_ms - ARRIVALS_KEPT_MS),
                )
                db.execute(
                    "INSERT INTO stock_arrivals VALUES (?, ?, ?)", (demand, held.time_ms, bits)
                )
        if held.time_ms > history.changed_ms + _EARLY_MS:
            history = history._replace(since_change_bits=max(0, history.since_change_bits + bits))
        return kept._replace(held=held, history=history)
