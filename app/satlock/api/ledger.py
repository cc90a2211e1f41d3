"""Reading a controller's ledger, from its folder or over the wire."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from satlock.api.remote import Fleet, Key, Remote, require_different_satellites
from satlock.arguments import check_choice
from satlock_core.errors import InputError
from satlock_core.names import LedgerTable
from satlock_core.times import iso
from satlock_core.wire.addresses import Addresses, is_address
from satlock_core.wire.capabilities import Capabilities
from satlock_core.wire.client import request
from satlock_core.wire.messages import LedgerPage, LedgerRequest

REPLAY_FOLDER = "replay"
"""The folder, inside a run's own, that keeps its controller's state."""
_SINCE_DELIVERIES = "blocks", "numbered", "corrections"
_Table = tuple[str, list[str], list[dict[str, Any]]]
"""The name of a ledger's keeper, with one table's columns and rows."""


def ledger(
    source: Addresses | Path, table: LedgerTable = "deliveries", *, key: Key = None
) -> list[dict[str, Any]]:
    """Return the rows of one table of a controller's ledger, with times in ISO 8601.

    `source` is a list of controllers' addresses, a state folder or a run's folder. Where each
    satellite has its own ledger, their rows are merged, and the column `on_board` says whose.
    """
    return ledger_table(source, table, key)[1]


def ledger_table(
    source: Addresses | Path, table: LedgerTable, key: Key
) -> tuple[list[str], list[dict[str, Any]]]:
    """Return a table's columns as well as its rows, since an empty table still needs headings."""
    check_choice("table", table, LedgerTable)
    if isinstance(source, Path) or (isinstance(source, str) and not is_address(source)):
        tables = [_read(path, table) for path in find_ledgers(source)]
    else:
        tables = _ask(Fleet(source, key), table)
    if len(tables) == 1:
        return tables[0][1:]
    # Controllers of different releases may not have the same columns.
    columns = list(dict.fromkeys(column for _, own, _ in tables for column in own))
    blank = dict.fromkeys(columns)
    rows = [{"on_board": name} | blank | row for name, _, own in tables for row in own]
    return ["on_board", *columns], sorted(rows, key=lambda row: row.get("time") or "")


def _ask(fleet: Fleet, table: LedgerTable) -> list[_Table]:
    """Return each controller's copy of a table, named by its satellite or else its address."""

    def read(remote: Remote) -> _Table:
        if table in _SINCE_DELIVERIES and not Capabilities.of(remote.status()).numbers_deliveries:
            return remote.satellite or remote.address, [], []  # it would refuse the table's name
        pages = _all_pages(table, lambda asked: request(remote, asked, LedgerPage))
        return remote.satellite or remote.address, *pages

    if not fleet.is_one:
        require_different_satellites(fleet.all(Remote.status))
    return list(fleet.all(read).values())


def find_ledgers(log: str | Path) -> list[Path]:
    """Return the ledger files at a path.

    The path is a run's folder or its run.json, a controller's state folder or its ledger, or a
    folder that holds each satellite's state folder.
    """
    from satlock_controller.storage.database import FILE_NAME

    path = Path(log).parent if Path(log).name == "run.json" else Path(log)
    for place in (path / REPLAY_FOLDER / FILE_NAME, path / FILE_NAME, path):
        if place.is_file():
            return [place]
    for folder in (path / REPLAY_FOLDER, path):
        if several := sorted(folder.glob(f"*/{FILE_NAME}")):
            return several
    raise InputError(f"{log}: no ledger there; give a run's --out folder or a --state folder")


def _read(path: Path, table: LedgerTable) -> _Table:
    """Return the names of a ledger file's satellites, and one table's columns and rows."""
    from satlock_controller.storage.database import read_only_copy
    from satlock_controller.storage.export import ledger_page

    with contextlib.closing(read_only_copy(path)) as db:
        names = db.execute("SELECT name FROM names WHERE kind = 'satellite'").fetchall()
        return ", ".join(name for (name,) in names), *_all_pages(
            table, lambda asked: ledger_page(lambda query, *given: db.execute(query, given), asked)
        )


def _all_pages(
    table: LedgerTable, ask: Callable[[LedgerRequest], LedgerPage]
) -> tuple[list[str], list[dict[str, Any]]]:
    """Ask for every page of a table, and return its columns and rows, with times in ISO 8601."""
    page = ask(LedgerRequest(table=table))
    cells = list(page.rows)
    while page.next:
        page = ask(LedgerRequest(table=table, after=page.next))
        cells += page.rows
    rows = [
        {
            name.removesuffix("_ms"): iso(cell)
            if name.endswith("_ms") and isinstance(cell, int)
            else cell
            for name, cell in zip(page.columns, row, strict=True)
        }
        for row in cells
    ]
    return [name.removesuffix("_ms") for name in page.columns], rows
