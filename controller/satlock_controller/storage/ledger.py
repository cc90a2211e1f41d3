"""The SQLite ledger. A write has reached the disk by the time its method returns."""

import contextlib
import fcntl
import json
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from satlock_core.errors import InputError, SatlockError
from satlock_core.mission.accounts import room_for
from satlock_core.wire.messages import Pair, PairTotal, Pool, Report

VERSION = 1
FILE_NAME = "ledger.sqlite"
_SCHEMA = f"""
BEGIN;
CREATE TABLE marks (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE names (kind TEXT, name TEXT, PRIMARY KEY (kind, name)) WITHOUT ROWID;
CREATE TABLE slots (
    number INTEGER PRIMARY KEY, time_ms INTEGER, plan TEXT, model TEXT, record BLOB);
CREATE TABLE reports (
    time_ms INTEGER, satellite TEXT, target TEXT, detections INTEGER, qber REAL, bits INTEGER,
    PRIMARY KEY (time_ms, satellite)) WITHOUT ROWID;
CREATE TABLE deliveries (
    plan TEXT, demand TEXT, bits INTEGER, PRIMARY KEY (plan, demand)) WITHOUT ROWID;
CREATE TABLE pools (
    satellite TEXT, station TEXT, in_bits INTEGER, paired_bits INTEGER, dropped_bits INTEGER,
    PRIMARY KEY (satellite, station), CHECK (in_bits >= paired_bits + dropped_bits)) WITHOUT ROWID;
CREATE TABLE pairings (
    satellite TEXT, station_a TEXT, station_b TEXT, plan TEXT, bits INTEGER,
    PRIMARY KEY (satellite, station_a, station_b, plan)) WITHOUT ROWID;
PRAGMA user_version = {VERSION};
COMMIT;
"""
_DELIVER = (
    "INSERT INTO deliveries VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET bits = bits + excluded.bits"
)
_LEFT = "in_bits - paired_bits - dropped_bits"
_FOLDS_PER_SLOT = 20  # so that lowering the retention limit never stalls a slot


class NotDurable(Exception):
    """The write failed, and nothing of it was kept."""


class SlotRow(NamedTuple):
    time_ms: int
    plan: str
    model: str | None
    record: bytes


class PairingRow(NamedTuple):
    satellite: str
    demand: str
    stations: tuple[str, str]
    bits: int


class Ledger:
    def __init__(self, folder: Path, keep_slots: int) -> None:
        self._keep_slots = keep_slots
        path = folder / FILE_NAME
        with contextlib.ExitStack() as opened:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                lock = opened.enter_context((folder / "lock").open("a"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._db = sqlite3.connect(path)
                opened.callback(self._db.close)
                version = _version(self._db, path)
                self._db.execute("PRAGMA journal_mode = WAL")
                self._db.execute("PRAGMA synchronous = FULL")
                if not version:
                    self._db.executescript(_SCHEMA)
                self.names = set(self._db.execute("SELECT kind, name FROM names"))
            except BlockingIOError:
                raise SatlockError(f"{folder}: another controller is using this folder") from None
            except (OSError, sqlite3.Error) as error:
                raise InputError(f"{path}: cannot be opened ({error}); check --state") from None
            self.close = opened.pop_all().close

    @contextlib.contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._db:
                yield self._db
        except sqlite3.Error as error:
            raise NotDurable(str(error)) from None

    def _mark(self, name: str, value: object) -> None:
        self._db.execute("REPLACE INTO marks VALUES (?, ?)", (name, json.dumps(value)))

    def _marked(self, name: str, default: str) -> str:
        row = self._db.execute("SELECT value FROM marks WHERE name = ?", (name,)).fetchone()
        return str(row[0]) if row else default

    @property
    def plans(self) -> list[str]:
        """Those running or waiting, oldest first."""
        return list(json.loads(self._marked("plans", "[]")))

    @property
    def model(self) -> str:
        """The last one uploaded, or nothing."""
        return str(json.loads(self._marked("model", '""')))

    @property
    def folded_before_ms(self) -> int:
        """Reports from before this time survive only in the totals."""
        return int(self._marked("folded_before_ms", "0"))

    def hold_plans(self, plans: Sequence[str], names: set[tuple[str, str]]) -> None:
        """`names` are the (kind, name) that devices may speak of from now on."""
        with self._writing() as db:
            self._mark("plans", plans)
            db.executemany("INSERT INTO names VALUES (?, ?)", names - self.names)
            self._fold_plans(plans)
        self.names |= names

    def hold_model(self, model: str) -> None:
        with self._writing():
            self._mark("model", model)

    def add_slot(self, row: SlotRow, plans: Sequence[str]) -> None:
        with self._writing() as db:
            number = db.execute("INSERT INTO slots VALUES (NULL, ?, ?, ?, ?)", row).lastrowid or 0
            self._mark("plans", plans)
            self._fold_slots(number - self._keep_slots)

    def has_report(self, report: Report) -> bool:
        query = "SELECT 1 FROM reports WHERE time_ms = ? AND satellite = ?"
        return bool(self._db.execute(query, (report.time_ms, report.satellite)).fetchone())

    def add_report(self, report: Report, bits: int, plan: str, capacity_bits: int | None) -> None:
        """Keep the report and add `bits` to its demand or its pool, in one transaction."""
        pool = report.satellite, report.target
        with self._writing() as db:
            row = report.time_ms, *pool, report.detections, report.qber, bits
            db.execute("INSERT INTO reports VALUES (?, ?, ?, ?, ?, ?)", row)
            if report.relay == "live":
                db.execute(_DELIVER, (plan, report.target, bits))
                return
            where = "WHERE satellite = ? AND station = ?"
            db.execute("INSERT OR IGNORE INTO pools VALUES (?, ?, 0, 0, 0)", pool)
            (level,) = db.execute(f"SELECT {_LEFT} FROM pools {where}", pool).fetchone()
            db.execute(
                f"UPDATE pools SET in_bits = in_bits + ?, dropped_bits = dropped_bits + ? {where}",
                (bits, bits - room_for(bits, level, capacity_bits), *pool),
            )

    def add_pairings(self, plan: str, pairings: Iterable[PairingRow]) -> None:
        with self._writing() as db:
            for satellite, demand, stations, bits in pairings:
                db.execute(
                    "UPDATE pools SET paired_bits = paired_bits + ? "
                    "WHERE satellite = ? AND station IN (?, ?)",
                    (bits, satellite, *stations),
                )
                db.execute(
                    "INSERT INTO pairings VALUES (?, ?, ?, ?, ?) "
                    "ON CONFLICT DO UPDATE SET bits = bits + excluded.bits",
                    (satellite, *stations, plan, bits),
                )
                db.execute(_DELIVER, (plan, demand, bits))

    def last_slot(self) -> SlotRow | None:
        query = "SELECT time_ms, plan, model, record FROM slots ORDER BY number DESC LIMIT 1"
        row = self._db.execute(query).fetchone()
        return SlotRow(*row) if row else None

    def uploads_in_use(self) -> set[str]:
        """Those that the controller or a replay still needs."""
        rows = self._db.execute("SELECT DISTINCT plan, model FROM slots")
        return {*self.plans, self.model, *(name for row in rows for name in row if name)}

    def deliveries(self, plan: str | None = None) -> dict[str, int]:
        """Bits by demand: ever, or under one plan."""
        query = "SELECT demand, SUM(bits) FROM deliveries WHERE plan = IFNULL(?, plan) GROUP BY 1"
        return dict(self._db.execute(query, (plan,)))

    def pools(self) -> list[Pool]:
        rows = self._db.execute(f"SELECT *, {_LEFT} FROM pools")
        return [Pool(**dict(zip(Pool.model_fields, row, strict=True))) for row in rows]

    def paired_satellites(self) -> list[str]:
        return [name for (name,) in self._db.execute("SELECT DISTINCT satellite FROM pairings")]

    def pair_totals(self, satellite: str, plan: str | None = None) -> Pair:
        """What a satellite has been told to pair: ever, or under one plan."""
        rows = self._db.execute(
            "SELECT station_a, station_b, SUM(bits) FROM pairings "
            "WHERE satellite = ? AND plan = IFNULL(?, plan) GROUP BY 1, 2",
            (satellite, plan),
        )
        totals = tuple(PairTotal(stations=(a, b), bits=bits) for a, b, bits in rows)
        return Pair(satellite=satellite, totals=totals)

    def _fold_slots(self, upto: int) -> None:
        """Drop the oldest slots and their reports, which the totals already include."""
        (oldest,) = self._db.execute("SELECT MIN(number) FROM slots").fetchone()
        if oldest > upto:
            return
        self._db.execute(
            "DELETE FROM slots WHERE number <= ?", (min(upto, oldest + _FOLDS_PER_SLOT),)
        )
        (kept_ms,) = self._db.execute(
            "SELECT time_ms FROM slots ORDER BY number LIMIT 1"
        ).fetchone()
        self._db.execute("DELETE FROM reports WHERE time_ms < ?", (kept_ms,))
        self._mark("folded_before_ms", kept_ms)

    def _fold_plans(self, held: Sequence[str]) -> None:
        """Merge the totals of plans that are over under the plan ''."""
        over = f"plan NOT IN ('', {', '.join('?' * len(held))})"
        for table, keys in (
            ("deliveries", "demand"),
            ("pairings", "satellite, station_a, station_b"),
        ):
            self._db.execute(
                f"INSERT INTO {table} ({keys}, plan, bits) "
                f"SELECT {keys}, '', SUM(bits) FROM {table} WHERE {over} GROUP BY {keys} "
                "ON CONFLICT DO UPDATE SET bits = bits + excluded.bits",
                held,
            )
            self._db.execute(f"DELETE FROM {table} WHERE {over}", held)


def read_slots(path: Path) -> Iterator[SlotRow]:
    """Every slot that a ledger still holds. Its controller may be running."""
    try:
        with contextlib.closing(
            sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)
        ) as db:
            _version(db, path)
            query = "SELECT time_ms, plan, model, record FROM slots ORDER BY number"
            yield from map(SlotRow._make, db.execute(query))
    except sqlite3.Error as error:
        raise InputError(
            f"{path}: not a controller's ledger ({error}); give a run's folder or a --state folder"
        ) from None


def _version(db: sqlite3.Connection, path: Path) -> int:
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if version > VERSION:
        raise InputError(
            f"{path}: has format {version}, and this SATLOCK reads {VERSION}; upgrade it"
        )
    return int(version)
