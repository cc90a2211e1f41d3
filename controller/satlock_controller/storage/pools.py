"""The key on each satellite for each station, as it follows from the facts in mission time.

A report's key enters its pool as its order ends, before any pairing of that time or later. So a
late report is put in its place, and what the pool dropped since is worked out again.
"""

from typing import NamedTuple

from satlock_controller.storage.blocks import Block, BlockTable
from satlock_controller.storage.database import Database
from satlock_controller.storage.devices import Devices
from satlock_controller.storage.orders import order_id
from satlock_controller.storage.trail import Author, Trail
from satlock_core.mission.accounts import room_for
from satlock_core.names import Relay
from satlock_core.wire.messages import Pool

_POOLS = (
    "SELECT satellite, station, in_bits, paired_bits, dropped_bits, "
    "in_bits - paired_bits - dropped_bits, lost_bits FROM pools"
)
_ONE_POOL = "WHERE satellite = ? AND station = ?"
_OPEN_POOL = "INSERT OR IGNORE INTO pools VALUES (?, ?, 0, 0, 0, 0)"
_REPORT, _CORRECTION, _PAIRING = range(3)


class Overdrawn(Exception):
    """A change would use key that a pool does not hold."""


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


class Pools:
    def __init__(self, database: Database, devices: Devices, blocks: BlockTable) -> None:
        self._db, self._devices, self._blocks = database, devices, blocks
        self._trail = Trail(database)
        self._changed: set[str] = set()

    def of(self, satellite: str | None = None) -> list[Pool]:
        """Return the pools of one satellite, or of all."""
        chosen = (f"{_POOLS} WHERE satellite = ?", satellite) if satellite else (_POOLS,)
        rows, differing = self._db.read(*chosen).fetchall(), self._devices.mismatches()
        pools = []
        for row in rows:
            name, station, *_, left_bits, _ = row
            usable_bits = 0 if name in differing else left_bits
            if self._devices.takes_deliveries("satellite", name):
                usable_bits = min(left_bits, self._blocks.usable_bits(name, station))
            fields = zip(Pool.model_fields, (*row, left_bits - usable_bits), strict=True)
            pools.append(Pool(**dict(fields)))
        return pools

    def take(self, satellite: str, stations: tuple[str, str], bits: int) -> None:
        """Take a pairing's bits from its two pools."""
        with self._db.writing() as db:
            db.execute(
                "UPDATE pools SET paired_bits = paired_bits + ? "
                "WHERE satellite = ? AND station IN (?, ?)",
                (bits, satellite, *stations),
            )

    def left_bits(self, satellite: str, station: str) -> int:
        row = self._db.read(f"{_POOLS} {_ONE_POOL}", satellite, station).fetchone()
        return int(row[5]) if row else 0

    def adjust(
        self,
        satellite: str,
        station: str,
        author: Author,
        *,
        found: int = 0,
        paired: int = 0,
        lost: int = 0,
    ) -> None:
        """Add bits that no report gave to a pool, or take out bits that no order explains."""
        with self._db.writing() as db:
            db.execute(_OPEN_POOL, (satellite, station))
            db.execute(
                "UPDATE pools SET in_bits = in_bits + ?, paired_bits = paired_bits + ?, "
                f"dropped_bits = dropped_bits + ?3, lost_bits = lost_bits + ?3 {_ONE_POOL}",
                (found, paired, lost, satellite, station),
            )
            for change, bits in ("found", found), ("paired", paired), ("lost", lost):
                self.record(author, satellite, station, change, bits)

    def restock(
        self, satellite: str, station: str, changes: list[tuple[CountedReport, int]]
    ) -> None:
        """Bring a pool up to date with the reports that came (+1) or went (-1), and its blocks."""
        if not self._devices.takes_deliveries("satellite", satellite):
            self._refill(satellite, station, changes)
            return
        pool, (report, _) = (satellite, station), changes[0]
        counted = {sign: one for one, sign in changes}
        new_bits = counted[1].bits if 1 in counted else 0
        name = order_id(report.time_ms, satellite, station)
        block = self._blocks.named(name) or Block(name, satellite, station, report.time_ms, 0, 0)
        end_bit, excused_bits = new_bits, 0
        if (old := counted.get(-1)) and block.end_bit < old.bits:
            # Its end was given up, so it cannot grow. Bits that were lost there no longer count.
            end_bit = min(new_bits, block.end_bit)
            excused_bits = max(0, old.bits - old.dropped_bits - max(new_bits, block.end_bit))
        unnamed_bits = max(0, self.left_bits(*pool) - self._blocks.left_bits(*pool))
        author = Author(report.received_ms, "controller", "a report was counted again")
        if excused_bits and (row := self._db.read(f"{_POOLS} {_ONE_POOL}", *pool).fetchone()):
            self.adjust(*pool, author, lost=-min(excused_bits, row[-1]))
        self._refill(satellite, station, changes)
        if not block.adopted:
            self._blocks.save(block.ending_at(end_bit))
        excess = self._blocks.left_bits(*pool) + unnamed_bits - self.left_bits(*pool)
        if excess > 0:  # the pool is full
            self._blocks.trim(*pool, excess)
        elif excess < 0:  # it has room again for bits that were already given up
            self.adjust(*pool, author, lost=-excess)

    def record(self, author: Author, satellite: str, subject: str, change: str, bits: int) -> None:
        """Record a correction to a pool or to a demand's key, unless it is of no bits."""
        if bits:
            self._trail.add_correction(author, satellite, subject, change, bits)
            self.note_changed(satellite)

    def note_changed(self, satellite: str) -> None:
        """Take note that a satellite's usable key, or what it has delivered, may have changed."""
        self._changed.add(satellite)

    def take_changed(self) -> set[str]:
        """Return the satellites whose key may have changed since this was last called."""
        changed, self._changed = self._changed, set()
        return changed

    def _refill(
        self, satellite: str, station: str, changes: list[tuple[CountedReport, int]]
    ) -> None:
        """Go through a pool's events again, from the first report that came (+1) or went (-1)."""
        pool = satellite, station
        since = *pool, min(report.end_ms for report, _ in changes)
        with self._db.writing() as db:
            db.execute(_OPEN_POOL, pool)
            in_bits, paired, dropped = db.execute(f"{_POOLS} {_ONE_POOL}", pool).fetchone()[2:5]
            in_bits += sum(sign * report.bits for report, sign in changes)
            dropped += sum(sign * report.dropped_bits for report, sign in changes)
            events = db.execute(
                f"SELECT end_ms, {_REPORT}, time_ms, bits, dropped_bits, capacity_bits "
                "FROM reports WHERE satellite = ? AND target = ? AND end_ms >= ? "
                "AND relay = 'stored' UNION ALL "
                f"SELECT time_ms, {_PAIRING}, number, -bits, 0, NULL FROM pairing_orders "
                "WHERE satellite = ? AND ? IN (station_a, station_b) AND time_ms >= ? UNION ALL "
                f"SELECT time_ms, {_CORRECTION}, number, "
                "CASE change WHEN 'found' THEN bits ELSE -bits END, 0, NULL FROM corrections "
                "WHERE satellite = ? AND subject = ? AND time_ms >= ? "
                "AND change IN ('found', 'paired', 'lost') ORDER BY 1, 2, 3",
                since * 3,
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
                f"UPDATE pools SET in_bits = ?, dropped_bits = ? {_ONE_POOL}",
                (in_bits, dropped, *pool),
            )
