"""What has come down to the ground: the newest bulletins, and the pages of the ledger."""

import contextlib
from collections import Counter, defaultdict
from pathlib import Path

from satlock_core.errors import InputError
from satlock_core.spool import folders
from satlock_core.spool.contents import Bulletin, Piece, Rows, join, unpack, unpack_page
from satlock_core.spool.folders import Entry
from satlock_core.spool.sealing import Keyring
from satlock_core.wire.messages import Refused

_KEPT_BULLETINS = 3  # since a carrier may yet put a damaged copy over the newest
_KEPT_UNUSABLE = 100
_MOST_TRIES = 5


class Downlink:
    """The ground's `down/` folder, as it was when `look` was last called."""

    def __init__(self, folder: Path, keyring: Keyring, controller_key: str) -> None:
        self._folder, self._keyring, self._controller_key = folder, keyring, controller_key
        self._files: dict[Entry, Piece | Refused] = {}
        self._pages: dict[bytes, list[Piece]] = {}
        self.bulletins: list[Bulletin] = []
        """The whole bulletins, the newest first."""

    @property
    def unusable(self) -> Counter[str]:
        """How many files could not be opened, by the reason."""
        return Counter(one.reason for one in self._files.values() if isinstance(one, Refused))

    def look(self) -> None:
        """Read the files that are new. Raise if they come from more than one satellite."""
        before = set(self._files)
        for _ in range(_MOST_TRIES):  # a file that goes while it is read may have a successor
            if self._read_new_files():
                break
        if set(self._files) != before:
            self._join_pieces()
        if len(names := {one.status.satellite for one in self.bulletins}) > 1:
            raise InputError(
                f"{self._folder} holds statuses from more than one controller "
                f"({', '.join(sorted(name or 'the ground' for name in names))}); "
                "give each a spool of its own, and empty this folder"
            )

    def newest_with(self, table: str) -> Bulletin | None:
        """Return the newest bulletin of which all the table's pages have come."""
        for one in self.bulletins:
            if table in one.ledger and all(map(self._has, one.ledger[table].pages)):
                return one
        return None

    def missing_pages(self, table: str) -> list[bytes]:
        """Return the pages of a table that the newest bulletin lists, and that have not come."""
        return [page for page in self.bulletins[0].ledger[table].pages if not self._has(page)]

    def rows(self, bulletin: Bulletin, table: str) -> Rows:
        pages = (join(self._pages[page]) or b"" for page in bulletin.ledger[table].pages)
        return tuple(row for page in pages for row in unpack_page(page))

    def tidy(self) -> None:
        """Delete what newer files have replaced. A reader who can open nothing deletes nothing."""
        if not self.bulletins:
            return
        newest = self.bulletins[0]
        listed = [(newest, table) for table in newest.ledger]
        listed += [(one, table) for table in newest.ledger if (one := self.newest_with(table))]
        stamps = {one.stamp for one in self.bulletins[:_KEPT_BULLETINS]}
        stamps |= {one.stamp for one, _ in listed}
        pages = {page for one, table in listed for page in one.ledger[table].pages}
        places, unusable = set(), 0
        for entry in sorted(self._files, key=lambda one: -one.changed_ns):
            piece = self._files[entry]
            if isinstance(piece, Refused):
                unusable += 1
                is_needed = unusable <= _KEPT_UNUSABLE
            else:
                place = piece.page or piece.stamp, piece.size, piece.offset, len(piece.data)
                is_listed = piece.page in pages if piece.page else piece.stamp in stamps
                is_needed = (is_listed or piece.stamp > newest.stamp) and place not in places
                places.add(place)
            if not is_needed:
                with contextlib.suppress(OSError):  # a reader may have no right to write here
                    (self._folder / entry.name).unlink()

    def _has(self, page: bytes) -> bool:
        return page in self._pages

    def _read_new_files(self) -> bool:
        """Read the folder, and return whether every file that was listed was still there."""
        known, self._files, is_complete = self._files, {}, True
        for entry in folders.entries(self._folder):
            try:
                self._files[entry] = known.get(entry) or self._open(entry)
            except FileNotFoundError:
                is_complete = False
        return is_complete

    def _open(self, entry: Entry) -> Piece | Refused:
        try:
            data = folders.read(self._folder / entry.name)
            return unpack(Piece, self._keyring.open(data, (self._controller_key,))[1])
        except PermissionError:
            return Refused("unreadable", "this user may not read the file")
        except Refused as refused:
            return refused

    def _join_pieces(self) -> None:
        pages: dict[bytes, list[Piece]] = defaultdict(list)
        bulletins: dict[int, list[Piece]] = defaultdict(list)
        for piece in self._files.values():
            if isinstance(piece, Piece):
                (pages[piece.page] if piece.page else bulletins[piece.stamp]).append(piece)
        self._pages = {page: pieces for page, pieces in pages.items() if join(pieces)}
        known = {one.stamp: one for one in self.bulletins}
        self.bulletins = [
            known.get(stamp) or unpack(Bulletin, data)
            for stamp in sorted(bulletins, reverse=True)
            if (data := join(bulletins[stamp]))
        ]
