"""The ledger's tables, and the migration of an older ledger. It needs only SQLite 3.24."""

import contextlib
import functools
import sqlite3
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from satlock_controller.decision.state import as_indexes
from satlock_controller.storage.orders import slot_orders
from satlock_controller.storage.slot_record import decode_record
from satlock_controller.storage.upload_folder import FOLDER_NAME, read_plan
from satlock_core.errors import InputError
from satlock_core.mission.mission import Mission

VERSION = 4

_FORMAT_1 = """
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
    PRIMARY KEY (satellite, station_a, station_b, plan)) WITHOUT ROWID
"""
_FORMAT_2 = """
ALTER TABLE slots ADD end_ms INTEGER;
CREATE INDEX slots_by_end ON slots (end_ms);
CREATE TABLE orders (
    time_ms INTEGER, satellite TEXT, end_ms INTEGER, id TEXT, plan TEXT, relay TEXT, target TEXT,
    partner TEXT, station_a TEXT, station_b TEXT, expected_bits INTEGER, capacity_bits INTEGER,
    setup_ms INTEGER, estimated_bits INTEGER, best_night_bits INTEGER,
    PRIMARY KEY (time_ms, satellite, target)) WITHOUT ROWID;
CREATE INDEX contacts_by_end ON orders (end_ms) WHERE setup_ms IS NOT NULL;
ALTER TABLE reports ADD relay TEXT;
ALTER TABLE reports ADD secret_bits INTEGER;
ALTER TABLE reports ADD end_ms INTEGER;
ALTER TABLE reports ADD plan TEXT;
ALTER TABLE reports ADD capacity_bits INTEGER;
ALTER TABLE reports ADD received_ms INTEGER;
ALTER TABLE reports ADD held INTEGER;
ALTER TABLE reports ADD dropped_bits INTEGER;
CREATE INDEX reports_by_pool ON reports (satellite, target, end_ms);
CREATE TABLE held_reports (
    number INTEGER PRIMARY KEY AUTOINCREMENT, received_ms INTEGER, state TEXT, reason TEXT,
    detail TEXT, satellite TEXT, time_ms INTEGER, relay TEXT, target TEXT, detections INTEGER,
    qber REAL, secret_bits INTEGER, order_id TEXT);
CREATE INDEX held_by_order ON held_reports (time_ms, satellite);
CREATE INDEX held_by_state ON held_reports (state);
CREATE TABLE pairing_orders (
    number INTEGER PRIMARY KEY AUTOINCREMENT, time_ms INTEGER, satellite TEXT, plan TEXT,
    demand TEXT, station_a TEXT, station_b TEXT, bits INTEGER, total_bits INTEGER,
    confirmed_ms INTEGER);
CREATE INDEX pairings_by_satellite ON pairing_orders (satellite, time_ms);
CREATE INDEX pairings_by_time ON pairing_orders (time_ms);
CREATE INDEX pairings_unconfirmed ON pairing_orders (satellite, time_ms) WHERE confirmed_ms IS NULL;
CREATE TABLE confirmations (satellite TEXT PRIMARY KEY, bits INTEGER) WITHOUT ROWID;
CREATE TABLE stocks (
    demand TEXT PRIMARY KEY, use_bits_per_day REAL, time_ms INTEGER, bits REAL, served_bits REAL,
    dry_ms REAL, dry_spells INTEGER, is_dry INTEGER, read_ms INTEGER, read_bits INTEGER,
    changed_ms INTEGER, most_bits INTEGER, proven INTEGER) WITHOUT ROWID;
CREATE TABLE outages (name TEXT PRIMARY KEY, start_ms INTEGER, end_ms INTEGER) WITHOUT ROWID;
CREATE TABLE alarms (number INTEGER PRIMARY KEY, time_ms INTEGER, name TEXT, about TEXT);
CREATE TABLE notices (
    number INTEGER PRIMARY KEY, time_ms INTEGER, name TEXT, subject TEXT, detail TEXT,
    acknowledged_ms INTEGER, UNIQUE (name, subject));
CREATE INDEX notices_waiting ON notices (acknowledged_ms);
CREATE TABLE actions (
    number INTEGER PRIMARY KEY, time_ms INTEGER, who TEXT, public_key TEXT, action TEXT,
    detail TEXT)
"""
_FORMAT_3 = """
ALTER TABLE pools ADD lost_bits INTEGER DEFAULT 0;
ALTER TABLE pairing_orders ADD open_bits INTEGER DEFAULT 0;
ALTER TABLE pairing_orders ADD numbered INTEGER DEFAULT 0;
UPDATE pairing_orders SET open_bits = bits WHERE confirmed_ms IS NULL;
ALTER TABLE confirmations ADD surplus_bits INTEGER DEFAULT 0;
CREATE TABLE pair_totals (
    satellite TEXT, station_a TEXT, station_b TEXT, demand TEXT, sent_bits INTEGER,
    booked_bits INTEGER, proven_bits INTEGER,
    PRIMARY KEY (satellite, station_a, station_b)) WITHOUT ROWID;
INSERT INTO pair_totals SELECT satellite, station_a, station_b,
    IFNULL((SELECT name FROM names WHERE kind = 'demand' AND name = station_b || '-' || station_a),
        station_a || '-' || station_b),
    SUM(bits), SUM(bits), 0 FROM pairings GROUP BY 1, 2, 3;
UPDATE pair_totals SET proven_bits = MAX(0, sent_bits
    - (SELECT SUM(sent_bits) FROM pair_totals AS own WHERE own.satellite = pair_totals.satellite)
    + IFNULL((SELECT bits FROM confirmations WHERE satellite = pair_totals.satellite), 0));
CREATE TABLE blocks (
    id TEXT UNIQUE, satellite TEXT, station TEXT, time_ms INTEGER, first_bit INTEGER,
    end_bit INTEGER, doubted INTEGER, adopted INTEGER, sequence INTEGER PRIMARY KEY AUTOINCREMENT);
CREATE INDEX blocks_by_satellite ON blocks (satellite);
CREATE INDEX blocks_with_bits ON blocks (satellite, station, time_ms) WHERE first_bit < end_bit;
CREATE TABLE numbered_deliveries (
    id INTEGER PRIMARY KEY AUTOINCREMENT, satellite TEXT, number INTEGER, pairing INTEGER,
    plan TEXT, demand TEXT, bits INTEGER, ordered_ms INTEGER, made INTEGER DEFAULT 0,
    paired_ms INTEGER, keep_bits INTEGER, closed_ms INTEGER, parity BLOB,
    travels INTEGER DEFAULT 0, UNIQUE (satellite, number));
CREATE INDEX deliveries_ordered ON numbered_deliveries (satellite, id)
    WHERE paired_ms IS NULL AND keep_bits IS NULL;
CREATE INDEX deliveries_open ON numbered_deliveries (id) WHERE closed_ms IS NULL;
CREATE TABLE consignments (
    delivery INTEGER, place INTEGER, station TEXT, slices TEXT, ready_bits INTEGER,
    done_bits INTEGER, owes INTEGER DEFAULT 0, awaiting_since_ms INTEGER,
    PRIMARY KEY (delivery, place)) WITHOUT ROWID;
CREATE INDEX consignments_owed ON consignments (station, delivery) WHERE owes;
CREATE INDEX consignments_open ON consignments (station, delivery) WHERE done_bits IS NULL;
CREATE TABLE delivery_totals (
    satellite TEXT, demand TEXT, made_bits INTEGER, arrived_bits INTEGER, voided_bits INTEGER,
    PRIMARY KEY (satellite, demand)) WITHOUT ROWID;
CREATE TABLE takers (kind TEXT, name TEXT, PRIMARY KEY (kind, name)) WITHOUT ROWID;
CREATE TABLE last_numbers (satellite TEXT PRIMARY KEY, number INTEGER) WITHOUT ROWID;
CREATE TABLE inventories (
    satellite TEXT PRIMARY KEY, inventory TEXT, time_ms INTEGER, newest_block INTEGER,
    unbooked TEXT);
CREATE TABLE mismatches (
    satellite TEXT PRIMARY KEY, cause TEXT, differences TEXT, sum_bits INTEGER, in_bits INTEGER);
ALTER TABLE stocks ADD since_change_bits INTEGER DEFAULT 0;
ALTER TABLE stocks ADD followed INTEGER DEFAULT 0;
ALTER TABLE stocks ADD earlier_bits REAL DEFAULT 0;
ALTER TABLE stocks ADD earlier_served_bits REAL DEFAULT 0;
ALTER TABLE stocks ADD earlier_dry_ms REAL DEFAULT 0;
ALTER TABLE stocks ADD earlier_dry_spells INTEGER DEFAULT 0;
CREATE TABLE held_stocks (
    demand TEXT PRIMARY KEY, use_bits_per_day REAL, time_ms INTEGER, bits REAL, served_bits REAL,
    dry_ms REAL, dry_spells INTEGER, is_dry INTEGER) WITHOUT ROWID;
INSERT INTO held_stocks SELECT
    demand, use_bits_per_day, time_ms, bits, served_bits, dry_ms, dry_spells, is_dry FROM stocks;
CREATE TABLE stock_arrivals (demand TEXT, time_ms INTEGER, bits INTEGER);
CREATE INDEX arrivals_by_time ON stock_arrivals (demand, time_ms);
CREATE TABLE corrections (
    number INTEGER PRIMARY KEY, time_ms INTEGER, who TEXT, why TEXT, satellite TEXT, subject TEXT,
    change TEXT, bits INTEGER);
CREATE INDEX corrections_by_subject ON corrections (satellite, subject, time_ms)
"""
_FORMAT_4 = """
ALTER TABLE outages RENAME TO single_outages;
CREATE TABLE outages (
    name TEXT, start_ms INTEGER, end_ms INTEGER,
    PRIMARY KEY (name, start_ms, end_ms)) WITHOUT ROWID;
INSERT INTO outages SELECT * FROM single_outages;
DROP TABLE single_outages;
CREATE TABLE mounts (station TEXT PRIMARY KEY, trouble TEXT, outages TEXT) WITHOUT ROWID;
CREATE TABLE spooled (
    id TEXT PRIMARY KEY, public_key TEXT, written_ms INTEGER, refusal TEXT, detail TEXT,
    told_after INTEGER) WITHOUT ROWID;
CREATE INDEX spooled_by_key ON spooled (public_key, written_ms);
CREATE TABLE subjects (
    kind TEXT, name TEXT, start_ms INTEGER, end_ms INTEGER, origin TEXT, stamp INTEGER,
    asked_ms INTEGER, bulletin INTEGER, UNIQUE (kind, name, origin))
"""


def version_of(db: sqlite3.Connection, path: Path) -> int:
    """Return a ledger's format, and refuse one from a later release."""
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if version > VERSION:
        raise InputError(
            f"{path}: has format {version}, and this SATLOCK reads {VERSION}; upgrade it"
        )
    return int(version)


def migrate(db: sqlite3.Connection, path: Path) -> None:
    """Bring a ledger up to date in one transaction, so a crash leaves the old format or the new."""
    version = version_of(db, path)
    if version == VERSION:
        return
    with db:
        db.execute("BEGIN IMMEDIATE")
        for script in (_FORMAT_1, _FORMAT_2, _FORMAT_3, _FORMAT_4)[version:]:
            for statement in script.split(";"):
                db.execute(statement)
        if version < 2:
            _recover_orders(db, path.with_name(FOLDER_NAME))
        db.execute(f"PRAGMA user_version = {VERSION}")


def _recover_orders(db: sqlite3.Connection, uploads: Path) -> None:
    """Work out the orders of a format 1 ledger, which kept only each slot's choices.

    Where a plan or a record is lost, a late report for it will be held.
    """

    @functools.lru_cache(maxsize=1)
    def mission_of(plan_id: str) -> Mission | None:
        with contextlib.suppress(InputError):
            return read_plan(uploads, plan_id).mission
        return None

    db.execute("UPDATE slots SET end_ms = time_ms + 1")
    for number, plan_id, data in db.execute("SELECT number, plan, record FROM slots").fetchall():
        if mission := mission_of(plan_id):
            with contextlib.suppress(ValueError, TypeError, IndexError, zlib.error):
                record = decode_record(data)
                slot = record.observation.slot
                insert(db, "orders", slot_orders(mission, plan_id, slot, as_indexes(record.chosen)))
                end_ms = mission.time_ms(slot + 1)
                db.execute("UPDATE slots SET end_ms = ? WHERE number = ?", (end_ms, number))


def insert(db: sqlite3.Connection, table: str, rows: Sequence[NamedTuple]) -> None:
    """Write rows whose fields name their columns, replacing any row with the same key."""
    if rows:
        columns, marks = ", ".join(rows[0]._fields), ", ".join("?" * len(rows[0]))
        db.executemany(f"REPLACE INTO {table} ({columns}) VALUES ({marks})", rows)
