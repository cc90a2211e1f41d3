"""The board's `down/` folder, which holds the newest bulletin and the pages that it lists.

Every file gets a name that none has had before, so a carrier may send each name just once.
"""

import contextlib
import hashlib
import logging
import time
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from satlock_controller.service.access import Sender
from satlock_controller.spool.ledger_pages import LedgerScan
from satlock_controller.storage.database import Database, NotDurable
from satlock_controller.storage.spooled import Published, SpoolRecords
from satlock_core.spool import folders
from satlock_core.spool.contents import Bulletin, TableIndex, cut, pack
from satlock_core.spool.sealing import Keyring, overhead_bytes, tag_of
from satlock_core.times import now_ms

log = logging.getLogger("satlock")
_READING_ROLES = "operator", "bench", "observer"
_ROWS_AT_ONCE = 1000  # a few milliseconds' work
_ROWS_PER_S = 1000  # a long ledger is read again no faster than this


class Publisher:
    """The writer of bulletins and pages, and the keeper of the controller's stamp."""

    def __init__(self, folder: Path, file_bytes: int, keyring: Keyring, database: Database) -> None:
        self._folder, self._file_bytes, self._keyring = folder, file_bytes, keyring
        self._db, self._records = database, SpoolRecords(database)
        self.stamp, self._readers_digest, pages = self._records.published()
        """The highest stamp that the controller has given, or that an operator has seen."""
        self._written = set(map(bytes.fromhex, pages))
        """The pages that have been put in the folder, whether or not a carrier took them away."""
        self._roles: dict[str, str] = {}
        self._index: dict[str, TableIndex] = {}
        self._index_stamp = 0
        self._scan: LedgerScan | None = None
        self._is_out_of_date, self._next_scan_s = True, 0.0

    def address_to(self, allowed: Mapping[str, Sender]) -> None:
        """Seal files from now on for the keys that may read, as many as fill half a file."""
        readers = sorted(
            (_READING_ROLES.index(one.role), one.name, key)
            for key, one in allowed.items()
            if one.role in _READING_ROLES
        )
        while overhead_bytes(len(readers)) > self._file_bytes / 2:
            log.error("%s cannot read the spool; raise --spool-bytes", readers.pop()[1])
        self._roles = {key: allowed[key].role for *_, key in readers}
        digest = hashlib.sha256(repr((sorted(self._roles), self._file_bytes)).encode()).hexdigest()
        if digest != self._readers_digest:
            self._readers_digest, self._index, self._scan = digest, {}, None
            self.write_again(self._written.copy())

    def note_change(self) -> None:
        self._is_out_of_date = True

    def write_again(self, pages: Collection[bytes]) -> None:
        self._written.difference_update(pages)
        self._is_out_of_date = True

    def read_ledger(self) -> bool:
        """Go on writing the ledger's new pages, and return whether they now need a bulletin."""
        if self._scan is None:
            if not self._is_out_of_date or time.monotonic() < self._next_scan_s:
                return False
            self._scan, self._is_out_of_date = LedgerScan(self._db), False
        scan, self._scan = self._scan, None
        try:
            if not self._write_new_pages(scan):
                self._scan = scan
                return False
        except Exception:
            self._is_out_of_date = True
            raise
        self._next_scan_s = time.monotonic() + max(0, scan.rows - _ROWS_AT_ONCE) / _ROWS_PER_S
        earlier, self._index, self._index_stamp = self._index, scan.index, self.stamp
        return earlier != self._index

    def publish(self, **fields: Any) -> None:
        """Write a bulletin with these fields, and delete all that it replaces."""
        stamp, listed = self._next_stamp(), self._listed_pages()
        if not self._scan and self._index:
            self._written &= listed
        with contextlib.suppress(NotDurable):  # the ground must hear of a full disk
            pages = sorted(page.hex() for page in self._written)
            self._records.save_published(Published(stamp, self._readers_digest, pages))
        bulletin = Bulletin(
            stamp=stamp,
            written_ms=now_ms(),
            file_bytes=self._file_bytes,
            roles={tag_of(key): role for key, role in self._roles.items()},
            answers=self._records.to_tell(),
            ledger=self._index,
            ledger_stamp=self._index_stamp,
            **fields,
        )
        try:
            self._write(pack(bulletin), None, stamp)
        finally:  # so that failed tries do not pile up
            self._delete_replaced({page.hex() for page in listed | self._written} | {"status"})

    def _write_new_pages(self, scan: LedgerScan) -> bool:
        """Read some more pages, write those that are new, and return whether that was all."""
        enough_rows = scan.rows + _ROWS_AT_ONCE
        for page in scan.pages:
            if page.id not in self._written:
                self._write(page.data, page.id, self._next_stamp())
                self._written.add(page.id)
            if scan.rows >= enough_rows:
                return False
        return True

    def _listed_pages(self) -> set[bytes]:
        return {page for table in self._index.values() for page in table.pages}

    def _next_stamp(self) -> int:
        self.stamp = max(self.stamp + 1, now_ms())
        return self.stamp

    def _write(self, data: bytes, page: bytes | None, stamp: int) -> None:
        readers, label = list(self._roles), page.hex() if page else "status"
        room = self._file_bytes - overhead_bytes(len(readers))
        for number, piece in enumerate(cut(data, page, stamp, room), 1):
            path = self._folder / f"{label}-{stamp}-{number}{folders.SUFFIX}"
            folders.put(path, self._keyring.seal(piece, readers))

    def _delete_replaced(self, labels: set[str]) -> None:
        """Keep only the newest writing of each of these. A file of another's is left alone."""
        own = []
        for entry in folders.entries(self._folder):
            match entry.name.split("-"):
                case [label, digits, last] if digits.isdecimal() and last.endswith(folders.SUFFIX):
                    own.append((int(digits), label, entry.name))
        newest = {label: stamp for stamp, label, _ in sorted(own) if stamp <= self.stamp}
        for stamp, label, name in own:
            if label not in labels or stamp != newest.get(label):
                (self._folder / name).unlink(missing_ok=True)
