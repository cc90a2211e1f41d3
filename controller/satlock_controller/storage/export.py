"""The ledger's tables as people read them, a page at a time so that no slot waits."""

import sqlite3
from collections.abc import Callable, Generator

from satlock_core.names import LedgerTable
from satlock_core.wire.messages import Cell, LedgerPage, LedgerRequest, Refused

_PAGE_ROWS = 500
_PLAN = "SUBSTR(plan, 1, 12) AS plan"
_SIDE = ", ".join(
    f"(SELECT {column} FROM consignments WHERE delivery = id AND place = {{0}}) AS {{1}}_{column}"
    for column in ("station", "slices")
)
_TABLES: dict[LedgerTable, tuple[str, str, tuple[str, ...]]] = {
    "deliveries": ("deliveries", f"{_PLAN}, demand, bits", ("plan", "demand")),
    "orders": (
        "orders",
        f"id, time_ms, end_ms, {_PLAN}, relay, target, satellite, partner, expected_bits",
        ("time_ms", "satellite", "target"),
    ),
    "reports": (
        "reports",
        f"time_ms, received_ms, {_PLAN}, satellite, target, detections, qber, secret_bits, "
        "bits AS counted_bits, dropped_bits, held",
        ("time_ms", "satellite"),
    ),
    "held": ("held_reports", "*", ("number",)),
    "pairings": (
        "pairing_orders",
        f"number, time_ms, confirmed_ms, {_PLAN}, satellite, demand, bits",
        ("number",),
    ),
    "pools": (
        "pools",
        "satellite, station, in_bits, paired_bits, dropped_bits, "
        "in_bits - paired_bits - dropped_bits AS left_bits, lost_bits",
        ("satellite", "station"),
    ),
    "blocks": (
        "blocks",
        "id, time_ms, satellite, station, first_bit, end_bit, doubted, adopted",
        ("sequence",),
    ),
    "numbered": (
        "numbered_deliveries",
        "satellite, number, demand, bits, keep_bits, ordered_ms, paired_ms, closed_ms, "
        f"{_SIDE.format(0, 'first')}, {_SIDE.format(1, 'second')}",
        ("id",),
    ),
    "corrections": (
        "corrections",
        "time_ms, who, why, satellite, subject, change, bits",
        ("number",),
    ),
    "alarms": (
        "alarms",
        "time_ms, name, CASE about WHEN '' THEN 'cleared' ELSE 'raised' END AS change, about",
        ("number",),
    ),
    "notices": ("notices", "number, time_ms, acknowledged_ms, name, detail", ("number",)),
    "actions": ("actions", "time_ms, who, public_key, action, detail", ("number",)),
}
"""The SQL table, the columns shown and the key of each table that can be asked for."""


def ledger_page(read: Callable[..., sqlite3.Cursor], request: LedgerRequest) -> LedgerPage:
    """Return one page of a table, using `read` to run a query with its values."""
    table, shown, key = _TABLES[request.table]
    if len(request.after) not in (0, len(key)):
        raise Refused("malformed", "`after` is not the `next` of a page of this table")
    keys = ", ".join(f"{table}.{column}" for column in key)
    after = f"WHERE ({keys}) > ({', '.join('?' * len(key))})" if request.after else ""
    query = f"SELECT {keys}, {shown} FROM {table} {after} ORDER BY {keys} LIMIT {_PAGE_ROWS}"
    cursor = read(query, *request.after)
    rows = cursor.fetchall()
    return LedgerPage(
        columns=tuple(column[0] for column in cursor.description[len(key) :]),
        rows=tuple(row[len(key) :] for row in rows),
        next=rows[-1][: len(key)] if len(rows) == _PAGE_ROWS else (),
    )


def rows_before(
    read: Callable[..., sqlite3.Cursor], name: LedgerTable, before: tuple[Cell, ...]
) -> tuple[tuple[str, ...], Generator[tuple[tuple[Cell, ...], tuple[Cell, ...]], None, None]]:
    """Return a table's columns, and each row's key and cells, going back from a key or the end."""
    table, shown, key = _TABLES[name]
    keys = [f"{table}.{column}" for column in key]
    where = f"WHERE ({', '.join(keys)}) < ({', '.join('?' * len(key))})" if before else ""
    order = ", ".join(f"{column} DESC" for column in keys)
    cursor = read(
        f"SELECT {', '.join(keys)}, {shown} FROM {table} {where} ORDER BY {order}", *before
    )
    columns = tuple(column[0] for column in cursor.description[len(key) :])
    return columns, ((row[: len(key)], row[len(key) :]) for row in cursor)
