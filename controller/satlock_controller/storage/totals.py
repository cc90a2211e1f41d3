"""Counted reports and pairings, and the totals that they add up to."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from satlock_controller.storage.blocks import BlockTable
from satlock_controller.storage.database import Database
from satlock_controller.storage.deliveries import DeliveryTable, split_to_size
from satlock_controller.storage.devices import Devices
from satlock_controller.storage.orders import order_id
from satlock_controller.storage.pair_totals import DemandSum, PairTotals
from satlock_controller.storage.pools import CountedReport, Overdrawn, Pools
from satlock_controller.storage.schema import insert
from satlock_controller.storage.stocks import Stocks
from satlock_controller.storage.trail import Author
from satlock_core.wire import messages as m
from satlock_core.wire.bits import length_of
from satlock_core.wire.messages import Pair, Side

_DELIVER = (
    "INSERT INTO deliveries VALUES (?, ?, ?) "
    "ON CONFLICT (plan, demand) DO UPDATE SET bits = bits + excluded.bits"
)


class PairingRow(NamedTuple):
    satellite: str
    demand: str
    stations: tuple[str, str]
    bits: int


class Totals:
    def __init__(self, database: Database) -> None:
        self._db, self.stocks, self.devices = database, Stocks(database), Devices(database)
        self.blocks, self.numbered = BlockTable(database), DeliveryTable(database)
        self.sums, self.pools = PairTotals(database), Pools(database, self.devices, self.blocks)

    def counted(self, satellite: str, time_ms: int) -> CountedReport | None:
        query = "SELECT * FROM reports WHERE time_ms = ? AND satellite = ?"
        row = self._db.read(query, time_ms, satellite).fetchone()
        return CountedReport(*row) if row else None

    def is_adopted(self, report: CountedReport | m.Report) -> bool:
        """Return whether a report's key has entered its pool from an inventory."""
        block = self.blocks.named(order_id(report.time_ms, report.satellite, report.target))
        return bool(block and block.adopted)

    def count(self, report: CountedReport) -> None:
        """Add a report to the totals, in place of any for the same satellite and time."""
        if self.is_adopted(report):
            report = report._replace(bits=0)
        with self._db.writing() as db:
            changes = [(report, 1)]
            if replaced := self.counted(report.satellite, report.time_ms):
                changes.append((replaced, -1))
            insert(db, "reports", [report])
            for target in {one.target for one, _ in changes if one.relay == "stored"}:
                ours = [
                    (one, sign)
                    for one, sign in changes
                    if one.relay == "stored" and one.target == target
                ]
                self.pools.restock(report.satellite, target, ours)
            live = [(r.plan, r.target, sign * r.bits) for r, sign in changes if r.relay == "live"]
            db.executemany(_DELIVER, live)
            self.stocks.deliver([(demand, report.end_ms, bits) for _, demand, bits in live])

    def add_pairings(self, plan: str, time_ms: int, pairings: Iterable[PairingRow]) -> None:
        """Take pairings from their pools, as deliveries for a terminal that takes them."""
        with self._db.writing() as db:
            for pairing in pairings:
                satellite, demand, stations, bits = pairing
                numbered = self.devices.takes_deliveries("satellite", satellite)
                self.pools.take(satellite, stations, bits)
                self._add_delivered(plan, pairing)
                row = db.execute(
                    "INSERT INTO pairing_orders (time_ms, satellite, plan, demand, station_a, "
                    "station_b, bits, open_bits, numbered) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
                    (time_ms, satellite, plan, demand, *stations, bits, bits, numbered),
                ).lastrowid
                if numbered:
                    self._cut_deliveries(pairing, plan=plan, pairing=row, ordered_ms=time_ms)
                else:  # its terminal chooses the bits, so what is left of each block is unknown
                    self.blocks.forget(self.blocks.of(satellite))
                    self.sums.book(satellite, stations, demand, bits)

    def pay_debts(self, satellite: str, now_ms: int) -> bool:
        """Book the voided part of a terminal's totals as far as its pools now cover it.

        A total never falls, so the terminal makes up that part by itself. Return whether any was.
        """
        owed = [one for one in self.sums.of(satellite) if one.sent_bits > one.booked_bits]
        if not owed or self.devices.takes_deliveries("satellite", satellite):
            return False
        paid = False
        for total in owed:
            usable = {p.station: p.left_bits - p.doubted_bits for p in self.pools.of(satellite)}
            covered_bits = min(usable.get(station, 0) for station in total.stations)
            if bits := min(covered_bits, total.sent_bits - total.booked_bits):
                pairing = PairingRow(satellite, total.demand, total.stations, bits)
                self.add_pairings("", now_ms, [pairing])
                paid = True
        return paid

    def add_found(self, pairing: PairingRow, author: Author) -> None:
        """Count a pairing that was made under a ledger that was lost. No pool is touched."""
        with self._db.writing():
            self._add_delivered("", pairing)
            self.pools.record(author, pairing.satellite, pairing.demand, "delivered", pairing.bits)

    def void(self, plan: str, satellite: str, demand: str, bits: int, author: Author) -> None:
        """Stop counting some of a demand's key, under its plan if that is still counted apart."""
        query = "SELECT 1 FROM deliveries WHERE plan = ? AND demand = ?"
        counted_under = plan if self._db.read(query, plan, demand).fetchone() else ""
        with self._db.writing() as db:
            db.execute(_DELIVER, (counted_under, demand, -bits))
            self.numbered.add_to_totals(satellite, demand, voided_bits=bits)
            self.pools.record(author, satellite, demand, "voided", bits)

    def settle(self, pairing: int | None, bits: int, now_ms: int) -> None:
        """Record that some bits of a row of `pairing_orders` are no longer awaited."""
        with self._db.writing() as db:
            db.execute(
                "UPDATE pairing_orders SET open_bits = open_bits - ?1, "
                "confirmed_ms = CASE WHEN open_bits <= ?1 THEN ?2 END WHERE number = ?3",
                (bits, now_ms, pairing),
            )

    def open_pairings(self, total: DemandSum) -> list[tuple[int, str, str, int]]:
        """Return the number, plan, demand and awaited bits of a total's pairings, oldest first."""
        query = (
            "SELECT number, plan, demand, open_bits FROM pairing_orders WHERE satellite = ? "
            "AND confirmed_ms IS NULL AND station_a = ? AND station_b = ? AND NOT numbered"
        )
        return sorted(self._db.read(query, total.satellite, *total.stations))

    def unconfirmed_bits(self) -> dict[str, int]:
        """Return the bits that each satellite has yet to confirm, for those that have any."""
        return Counter(self.sums.unconfirmed_bits()) + Counter(self.numbered.ordered_bits())

    def unconfirmed_since_ms(self, satellite: str) -> int | None:
        query = (
            "SELECT MIN(time_ms) FROM pairing_orders WHERE satellite = ? AND confirmed_ms IS NULL"
        )
        since_ms: int | None = self._db.read(query, satellite).fetchone()[0]
        return since_ms

    def delivered_bits(self, plan: str | None = None) -> dict[str, int]:
        """Return the bits delivered to each demand, ever or under one plan."""
        query = "SELECT demand, SUM(bits) FROM deliveries WHERE plan = IFNULL(?, plan) GROUP BY 1"
        return dict(self._db.read(query, plan))

    def paired_satellites(self) -> list[str]:
        return [name for (name,) in self._db.read("SELECT DISTINCT satellite FROM pairings")]

    def pairings_of(self, satellite: str, plan: str | None = None) -> Pair:
        """Return all that a satellite has been told to pair, ever or under one plan."""
        rows = self._db.read(
            "SELECT station_a, station_b, SUM(bits) FROM pairings "
            "WHERE satellite = ? AND plan = IFNULL(?, plan) GROUP BY 1, 2",
            satellite,
            plan,
        )
        totals = tuple(m.PairTotal(stations=(a, b), bits=bits) for a, b, bits in rows)
        return Pair(satellite=satellite, totals=totals)

    def merge_plans_except(self, held: Sequence[str]) -> None:
        """Merge the totals of plans that are over under the plan ''."""
        kept = "", *held
        over = f"plan NOT IN ({', '.join('?' * len(kept))})"
        with self._db.writing() as db:
            for table, keys in (
                ("deliveries", "demand"),
                ("pairings", "satellite, station_a, station_b"),
            ):
                db.execute(
                    f"INSERT INTO {table} ({keys}, plan, bits) "
                    f"SELECT {keys}, '', SUM(bits) FROM {table} WHERE {over} GROUP BY {keys} "
                    f"ON CONFLICT ({keys}, plan) DO UPDATE SET bits = bits + excluded.bits",
                    kept,
                )
                db.execute(f"DELETE FROM {table} WHERE {over}", kept)

    def _add_delivered(self, plan: str, pairing: PairingRow) -> None:
        satellite, demand, stations, bits = pairing
        with self._db.writing() as db:
            db.execute(
                "INSERT INTO pairings VALUES (?, ?, ?, ?, ?) "
                "ON CONFLICT (satellite, station_a, station_b, plan) "
                "DO UPDATE SET bits = bits + excluded.bits",
                (satellite, *sorted(stations), plan, bits),
            )
            db.execute(_DELIVER, (plan, demand, bits))

    def _cut_deliveries(self, ordered: PairingRow, **columns: object) -> None:
        """Cut a pairing's bits from the oldest blocks, and store them as one or more deliveries."""
        satellite, demand, stations, bits = ordered
        if demand == "-".join(reversed(stations)):
            stations = stations[1], stations[0]
        first, second = (self.blocks.cut(satellite, station, bits) for station in stations)
        if length_of(first) != bits or length_of(second) != bits:
            raise Overdrawn(f"the blocks on {satellite} do not hold {bits} bits for {demand}")
        for piece in split_to_size(first, second):
            sides = [Side(station=g, slices=own) for g, own in zip(stations, piece, strict=True)]
            self.numbered.add(
                sides, satellite=satellite, demand=demand, bits=length_of(piece[0]), **columns
            )
