"""Counted reports and pairings, and the totals that follow from them in mission time.

A report's key enters its pool as its order ends, before any pairing of that time or later. So a
late report is put in its place, and what the pool dropped since is worked out again.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from satlock_controller.storage.database import Database
from satlock_controller.storage.schema import insert
from satlock_controller.storage.stocks import Stocks
from satlock_core.mission.accounts import room_for
from satlock_core.names import Relay
from satlock_core.wire.messages import Pair, PairTotal, Pool

_DELIVER = (
    "INSERT INTO deliveries VALUES (?, ?, ?) "
    "ON CONFLICT (plan, demand) DO UPDATE SET bits = bits + excluded.bits"
)
_POOLS = "SELECT *, in_bits - paired_bits - dropped_bits FROM pools"
_REPORT, _PAIRING = range(2)


class Overdrawn(Exception):
    """Counting less would take back key that has been paired."""


class CountedReport(NamedTuple):
    time_ms: int
    satellite: str
    target: str
    detections: int
    qber: float
    bits: int
    """The bits that count, which are none above the QBER limit, or an operator's figure."""
    relay: Relay | None
    """The kind of relay. It and all later fields are None in a row from ledger format 1."""
    secret_bits: int
    end_ms: int
    plan: str
    capacity_bits: int | None
    received_ms: int
    held: int | None = None
    """The report's number, if it was held and an operator accepted it."""
    dropped_bits: int = 0


class PairingRow(NamedTuple):
    satellite: str
    demand: str
    stations: tuple[str, str]
    bits: int


class Totals:
    def __init__(self, database: Database) -> None:
        self._db, self.stocks = database, Stocks(database)

    def counted(self, satellite: str, time_ms: int) -> CountedReport | None:
        query = "SELECT * FROM reports WHERE time_ms = ? AND satellite = ?"
        row = self._db.read(query, time_ms, satellite).fetchone()
        return CountedReport(*row) if row else None

    def count(self, report: CountedReport) -> None:
        """Add a report to the totals, in place of any for the same satellite and time."""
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
                self._refill(report.satellite, target, ours)
            live = [(r.plan, r.target, sign * r.bits) for r, sign in changes if r.relay == "live"]
            db.executemany(_DELIVER, live)
            self.stocks.deliver([(demand, report.end_ms, bits) for _, demand, bits in live])

    def add_pairings(self, plan: str, time_ms: int, pairings: Iterable[PairingRow]) -> None:
        with self._db.writing() as db:
            for satellite, demand, stations, bits in pairings:
                db.execute(
                    "UPDATE pools SET paired_bits = paired_bits + ? "
                    "WHERE satellite = ? AND station IN (?, ?)",
                    (bits, satellite, *stations),
                )
                db.execute(
                    "INSERT INTO pairings VALUES (?, ?, ?, ?, ?) "
                    "ON CONFLICT (satellite, station_a, station_b, plan) "
                    "DO UPDATE SET bits = bits + excluded.bits",
                    (satellite, *stations, plan, bits),
                )
                db.execute(
                    "INSERT INTO pairing_orders VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, NULL)",
                    (
                        time_ms,
                        satellite,
                        plan,
                        demand,
                        *stations,
                        bits,
                        self.ordered_bits(satellite),
                    ),
                )
                db.execute(_DELIVER, (plan, demand, bits))

    def confirm(self, satellite: str, bits: int, now_ms: int) -> None:
        """Record that a satellite has carried out its pairings up to this total, if it is new."""
        query = "SELECT 1 FROM confirmations WHERE satellite = ? AND bits >= ?"
        if bits and not self._db.read(query, satellite, bits).fetchone():
            with self._db.writing() as db:
                db.execute("REPLACE INTO confirmations VALUES (?, ?)", (satellite, bits))
                newly = "WHERE satellite = ? AND total_bits <= ? AND confirmed_ms IS NULL"
                values = now_ms, satellite, bits
                rows = db.execute(f"SELECT demand, ?, bits FROM pairing_orders {newly}", values)
                self.stocks.deliver(rows.fetchall())
                db.execute(f"UPDATE pairing_orders SET confirmed_ms = ? {newly}", values)

    def ordered_bits(self, satellite: str) -> int:
        query = "SELECT IFNULL(SUM(bits), 0) FROM pairings WHERE satellite = ?"
        return int(self._db.read(query, satellite).fetchone()[0])

    def unconfirmed_bits(self) -> dict[str, int]:
        """Return the bits that each satellite has yet to confirm, for those that have any."""
        query = (
            "SELECT satellite, SUM(pairings.bits) - IFNULL(MAX(confirmations.bits), 0) AS lag "
            "FROM pairings LEFT JOIN confirmations USING (satellite) GROUP BY 1 HAVING lag > 0"
        )
        return dict(self._db.read(query))

    def unconfirmed_since_ms(self, satellite: str) -> int | None:
        query = (
            "SELECT MIN(time_ms) FROM pairing_orders WHERE satellite = ? AND confirmed_ms IS NULL"
        )
        since_ms: int | None = self._db.read(query, satellite).fetchone()[0]
        return since_ms

    def deliveries(self, plan: str | None = None) -> dict[str, int]:
        """Return the bits delivered to each demand, ever or under one plan."""
        query = "SELECT demand, SUM(bits) FROM deliveries WHERE plan = IFNULL(?, plan) GROUP BY 1"
        return dict(self._db.read(query, plan))

    def pools(self, satellite: str | None = None) -> list[Pool]:
        chosen = (f"{_POOLS} WHERE satellite = ?", satellite) if satellite else (_POOLS,)
        return [
            Pool(**dict(zip(Pool.model_fields, row, strict=False)))
            for row in self._db.read(*chosen)
        ]

    def paired_satellites(self) -> list[str]:
        return [name for (name,) in self._db.read("SELECT DISTINCT satellite FROM pairings")]

    def pair_totals(self, satellite: str, plan: str | None = None) -> Pair:
        """Return all that a satellite has been told to pair, ever or under one plan."""
        rows = self._db.read(
            "SELECT station_a, station_b, SUM(bits) FROM pairings "
            "WHERE satellite = ? AND plan = IFNULL(?, plan) GROUP BY 1, 2",
            satellite,
            plan,
        )
        totals = tuple(PairTotal(stations=(a, b), bits=bits) for a, b, bits in rows)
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

    def _refill(
        self, satellite: str, station: str, changes: list[tuple[CountedReport, int]]
    ) -> None:
        """Go through a pool's events again, from the first report that came (+1) or went (-1)."""
        where, pool = "WHERE satellite = ? AND station = ?", (satellite, station)
        since = *pool, min(report.end_ms for report, _ in changes)
        with self._db.writing() as db:
            db.execute("INSERT OR IGNORE INTO pools VALUES (?, ?, 0, 0, 0)", pool)
            in_bits, paired, dropped = db.execute(f"{_POOLS} {where}", pool).fetchone()[2:5]
            in_bits += sum(sign * report.bits for report, sign in changes)
            dropped += sum(sign * report.dropped_bits for report, sign in changes)
            events = db.execute(
                f"SELECT end_ms, {_REPORT}, time_ms, bits, dropped_bits, capacity_bits "
                "FROM reports WHERE satellite = ? AND target = ? AND end_ms >= ? "
                "AND relay = 'stored' UNION ALL "
                f"SELECT time_ms, {_PAIRING}, number, -bits, 0, NULL FROM pairing_orders "
                "WHERE satellite = ? AND ? IN (station_a, station_b) AND time_ms >= ? "
                "ORDER BY 1, 2, 3",
                since * 2,
            ).fetchall()
            level = in_bits - paired - dropped - sum(bits - lost for *_, bits, lost, _ in events)
            for _, _, time_ms, bits, lost, capacity_bits in events:
                kept = room_for(bits, level, capacity_bits)
                level += kept
                if bits - kept != lost:
                    dropped += bits - kept - lost
                    db.execute(
                        "UPDATE reports SET dropped_bits = ? WHERE time_ms = ? AND satellite = ?",
                        (bits - kept, time_ms, satellite),
                    )
            if level < 0:
                raise Overdrawn(f"{-level} of those bits from {satellite} to {station} are paired")
            db.execute(
                f"UPDATE pools SET in_bits = ?, dropped_bits = ? {where}", (in_bits, dropped, *pool)
            )
