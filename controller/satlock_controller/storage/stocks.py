"""Each demand's estimated stock. It changes in the same transaction as the delivery behind it."""

from typing import NamedTuple

from satlock_controller.storage.database import Database
from satlock_core.mission.mission import REVIEW_MS
from satlock_core.mission.stock import Stock

_PENDING_MS = 2 * REVIEW_MS  # a pairing that stays unconfirmed for longer is not counted on


class Readings(NamedTuple):
    """What is known of a demand's key manager."""

    read_ms: int | None = None
    """When its figure was last believed."""
    read_bits: int = 0
    changed_ms: int = 0
    most_bits: int = 0
    """Its first figure, with every delivery since."""
    proven: bool = False
    """It has once shown most of the estimate, so its count is the stock."""


class Stocks:
    def __init__(self, database: Database) -> None:
        self._db = database

    def all(self) -> dict[str, tuple[Stock, Readings]]:
        split = 1 + len(Stock._fields)
        rows = self._db.read("SELECT * FROM stocks")
        return {row[0]: (Stock(*row[1:split]), Readings(*row[split:])) for row in rows}

    def keep(self, demand: str, stock: Stock, readings: Readings) -> None:
        row = demand, *stock, *readings
        with self._db.writing() as db:
            db.execute(f"REPLACE INTO stocks VALUES ({', '.join('?' * len(row))})", row)

    def deliver(self, deliveries: list[tuple[str, int, int]]) -> None:
        """Each one's demand, time and bits. A demand with no use has no stock."""
        known = self.all() if deliveries else {}
        for demand, time_ms, bits in deliveries:
            if demand in known:
                stock, readings = known[demand]
                readings = readings._replace(most_bits=readings.most_bits + bits)
                known[demand] = stock.filled(time_ms, bits), readings
                self.keep(demand, *known[demand])

    def pending_bits(self, now_ms: int) -> dict[str, int]:
        query = (
            "SELECT demand, SUM(bits) FROM pairing_orders "
            "WHERE time_ms > ? AND confirmed_ms IS NULL GROUP BY 1"
        )
        return dict(self._db.read(query, now_ms - _PENDING_MS))

    def rewind(self, now_ms: int, slot_ms: int) -> None:
        """A stock that a wrong clock dated beyond this slot would not drain until then."""
        for demand, (stock, readings) in self.all().items():
            if stock.time_ms > now_ms + slot_ms:
                read_ms = readings.read_ms and min(readings.read_ms, now_ms)
                readings = readings._replace(read_ms=read_ms, changed_ms=now_ms)
                self.keep(demand, stock._replace(time_ms=now_ms), readings)
