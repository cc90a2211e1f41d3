"""The ledger's newest rows as pages, cut so that a change to one row changes only its own page."""

import contextlib
import zlib
from collections.abc import Iterator
from typing import NamedTuple, get_args

from satlock_controller.storage.database import Database
from satlock_controller.storage.export import rows_before
from satlock_core import limits
from satlock_core.names import LedgerTable
from satlock_core.spool.contents import TableIndex, pack_page
from satlock_core.wire.messages import Cell

_USUAL_ROWS, _MOST_ROWS = 64, 500


class Page(NamedTuple):
    id: bytes
    data: bytes
    rows: int


class LedgerScan:
    """One reading of every table, which goes a page at a time so that no slot waits."""

    def __init__(self, database: Database) -> None:
        self._db = database
        self.index: dict[str, TableIndex] = {}
        self.rows = 0
        self.pages = (page for table in get_args(LedgerTable) for page in self._read(table))

    def _read(self, table: LedgerTable) -> Iterator[Page]:
        """Yield a table's pages from the newest back, and then enter it in the index."""
        ids: list[bytes] = []
        before: tuple[Cell, ...] = ()
        count = 0
        while True:
            columns, rows, before = self._page_before(table, before)
            if not rows or count >= limits.SPOOL_TABLE_ROWS:
                break
            page = Page(*pack_page(tuple(reversed(rows))), len(rows))
            ids.insert(0, page.id)
            count += page.rows
            self.rows += page.rows
            yield page
        self.index[table] = TableIndex(columns=columns, pages=tuple(ids), is_whole=not rows)

    def _page_before(
        self, table: LedgerTable, before: tuple[Cell, ...]
    ) -> tuple[tuple[str, ...], list[tuple[Cell, ...]], tuple[Cell, ...]]:
        """Return the columns, the rows back to one whose key begins a page, and that key."""
        columns, keyed = rows_before(self._db.read, table, before)
        rows = []
        with contextlib.closing(keyed):
            for before, row in keyed:
                rows.append(row)
                if len(rows) == _MOST_ROWS or not zlib.crc32(repr(before).encode()) % _USUAL_ROWS:
                    break
        return columns, rows, before
