"""Each demand's estimated stock. It changes in the same transaction as the delivery behind it."""

from typing import NamedTuple

from satlock_controller.storage.database import Database
from satlock_core.mission.mission import REVIEW_MS
from satlock_core.mission.stock import Stock

PENDING_MS = 2 * REVIEW_MS  # a pairing that stays unconfirmed for longer is not counted on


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


class Stocks:
    def __init__(self, database: Database) -> None:
        self._db = database

    def all(self) -> dict[str, tuple[Stock, KeyManagerHistory]]:
        split = 1 + len(Stock._fields)
        rows = self._db.read("SELECT * FROM stocks")
        return {row[0]: (Stock(*row[1:split]), KeyManagerHistory(*row[split:])) for row in rows}

    def keep(self, demand: str, stock: Stock, history: KeyManagerHistory) -> None:
        row = demand, *stock, *history
        with self._db.writing() as db:
            db.execute(f"REPLACE INTO stocks VALUES ({', '.join('?' * len(row))})", row)

    def deliver(self, deliveries: list[tuple[str, int, int]]) -> None:
        """Add deliveries, each a demand, a time and bits. A demand with no use has no stock."""
        known = self.all() if deliveries else {}
        for demand, time_ms, bits in deliveries:
            if demand in known:
                stock, history = known[demand]
                history = history._replace(most_bits=history.most_bits + bits)
                known[demand] = stock.filled(time_ms, bits), history
                self.keep(demand, *known[demand])

    def pending_bits(self, now_ms: int) -> dict[str, int]:
        """Return the key of each demand that was paired lately and is not yet confirmed."""
        query = (
            "SELECT demand, SUM(open_bits) FROM pairing_orders "
            "WHERE time_ms > ? AND confirmed_ms IS NULL GROUP BY 1"
        )
        return dict(self._db.read(query, now_ms - PENDING_MS))

    def rewind(self, now_ms: int, slot_ms: int) -> None:
        """Date back any stock that a wrong clock put beyond this slot, so that it drains again."""
        for demand, (stock, history) in self.all().items():
            if stock.time_ms > now_ms + slot_ms:
                read_ms = history.read_ms and min(history.read_ms, now_ms)
                history = history._replace(read_ms=read_ms, changed_ms=now_ms)
                self.keep(demand, stock._replace(time_ms=now_ms), history)
