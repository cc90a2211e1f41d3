"""The totals that `pair` orders from a terminal without deliveries, and the sums that answer."""

from typing import NamedTuple

from satlock_controller.storage.database import Database
from satlock_controller.storage.schema import insert
from satlock_core.wire import messages as m


class DemandSum(NamedTuple):
    satellite: str
    station_a: str
    station_b: str
    demand: str
    sent_bits: int = 0
    """The highest total that the controller's own pairings have reached."""
    booked_bits: int = 0
    """The total that the ledger has taken from the pools, or an operator's figure for it."""
    proven_bits: int = 0
    """The part of that which the terminal has surely carried out."""

    @property
    def stations(self) -> tuple[str, str]:
        return self.station_a, self.station_b

    @property
    def ordered_bits(self) -> int:
        """The total on the wire, which stays where it was when a part of it is voided."""
        return max(self.sent_bits, self.booked_bits)

    @property
    def answered_bits(self) -> int:
        """The part of `proven_bits` that does not rest only on an operator's figure."""
        return min(self.proven_bits, self.sent_bits)


class Confirmed(NamedTuple):
    """How far a terminal's sums have come."""

    bits: int = 0
    """The highest sum that it has given, less the surplus."""
    surplus_bits: int | None = 0
    """What it has paired beyond the books, for unknown demands, or None until it next answers."""


class PairTotals:
    def __init__(self, database: Database) -> None:
        self._db = database

    def of(self, satellite: str) -> list[DemandSum]:
        query = "SELECT * FROM pair_totals WHERE satellite = ? ORDER BY station_a, station_b"
        return list(map(DemandSum._make, self._db.read(query, satellite)))

    def order(self, satellite: str) -> m.Pair:
        """Return the message that orders all that a satellite should ever have paired."""
        totals = (m.PairTotal(stations=t.stations, bits=t.ordered_bits) for t in self.of(satellite))
        return m.Pair(satellite=satellite, totals=tuple(totals))

    def book(self, satellite: str, stations: tuple[str, str], demand: str, bits: int) -> None:
        with self._db.writing() as db:
            db.execute(
                "INSERT INTO pair_totals VALUES (?, ?, ?, ?, ?5, ?5, 0) "
                "ON CONFLICT (satellite, station_a, station_b) DO UPDATE SET demand = ?4, "
                "booked_bits = booked_bits + ?5, sent_bits = MAX(sent_bits, booked_bits + ?5)",
                (satellite, *stations, demand, bits),
            )

    def save(self, total: DemandSum) -> None:
        with self._db.writing() as db:
            insert(db, "pair_totals", [total])

    def confirmed(self, satellite: str) -> Confirmed:
        query = "SELECT bits, surplus_bits FROM confirmations WHERE satellite = ?"
        return Confirmed(*self._db.read(query, satellite).fetchone() or ())

    def keep_confirmed(self, satellite: str, confirmed: Confirmed) -> None:
        with self._db.writing() as db:
            db.execute("REPLACE INTO confirmations VALUES (?, ?, ?)", (satellite, *confirmed))

    def unconfirmed_bits(self) -> dict[str, int]:
        """Return the bits that each satellite has yet to confirm, for those that have any."""
        query = (
            "SELECT satellite, SUM(booked_bits) - IFNULL(MAX(bits), 0) AS lag "
            "FROM pair_totals LEFT JOIN confirmations USING (satellite) GROUP BY 1 HAVING lag > 0"
        )
        return dict(self._db.read(query))
