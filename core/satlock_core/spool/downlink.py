"""What has come down to the ground: the newest bulletins, and the pages of the ledger.

A carrier may put a damaged copy over a good file in `down/`, so `received/` keeps a copy of each.
"""

import contextlib
import secrets
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path

from satlock_core.errors import InputError, SatlockWarning
from satlock_core.spool import folders
from satlock_core.spool.contents import Bulletin, Piece, Rows, join, unpack, unpack_page
from satlock_core.spool.folders import Entry
from satlock_core.spool.sealing import Keyring
from satlock_core.wire.messages import Refused

_KEPT_UNFINISHED, _KEPT_UNLISTED, _KEPT_UNUSABLE = 5, 3000, 100  # bulletins, pages and files
_Place = tuple[bytes | int, int, int, int]
_MOST_TRIES = 5


class Downlink:
    """The ground's `down/` folder, as it was when `look` was last called."""

    def __init__(self, spool: Path, keyring: Keyring, controller_key: str) -> None:
        self._folder, self._kept = spool / folders.DOWN, spool / "received"
        self._keyring, self._controller_key = keyring, controller_key
        self._files: dict[tuple[Path, Entry], Piece | Refused] = {}
        self._pages: dict[bytes, list[Piece]] = {}
        self._strays: set[int] = set()
        self.bulletins: list[Bulletin] = []
        """The whole bulletins, the newest first."""

    @property
    def unusable(self) -> Counter[str]:
        """How many files in `down/` could not be opened, by the reason."""
        own = (one for (folder, _), one in self._files.items() if folder == self._folder)
        return Counter(one.reason for one in own if isinstance(one, Refused))

    def look(self) -> None:
        """Read the files that are new."""
        before = set(self._files)
        for _ in range(_MOST_TRIES):  # a file that goes while it is read may have a successor
            if self._read_new_files():
                break
        if set(self._files) != before:
            self._join_pieces()
            self._set_strays_aside()

    def newest_with(self, table: str) -> Bulletin | None:
        """Return the newest bulletin of which all the table's pages have come."""
        for one in self.bulletins:
            if table in one.ledger and self._pages.keys() >= set(one.ledger[table].pages):
                return one
        return None

    def missing_pages(self, table: str) -> list[bytes]:
        """Return the pages of a table that the newest bulletin lists, and that have not come."""
        return [page for page in self.bulletins[0].ledger[table].pages if page not in self._pages]

    def rows(self, bulletin: Bulletin, table: str) -> Rows:
        pages = (join(self._pages[page]) or b"" for page in bulletin.ledger[table].pages)
        return tuple(row for page in pages for row in unpack_page(page))

    def tidy(self) -> None:
        """Copy what is needed out of the carrier's reach, and delete what has been replaced."""
        places: dict[Path, set[_Place]] = {self._kept: set(), self._folder: set()}
        is_needed, unusable = self._needs(), 0
        is_a_reader = any(isinstance(piece, Piece) for piece in self._files.values())
        # The kept files come first, and then the newest of the others.
        for folder, entry in sorted(
            self._files, key=lambda f: (f[0] != self._kept, -f[1].changed_ns)
        ):
            piece, path = self._files[folder, entry], folder / entry.name
            if isinstance(piece, Refused):
                if not (is_a_reader or piece.reason == "garbled"):
                    continue  # a key that opens nothing leaves the files of others alone
                unusable += 1
                stays = unusable <= _KEPT_UNUSABLE
            else:
                place = piece.page or piece.stamp, piece.size, piece.offset, len(piece.data)
                stays = is_needed(piece) and place not in places[folder]
                places[folder].add(place)
                if stays and place not in places[self._kept] and self._keep(path):
                    places[self._kept].add(place)
            if not stays:
                with contextlib.suppress(OSError):  # it may be another user's
                    path.unlink()

    def _needs(self) -> Callable[[Piece], bool]:
        """Return the test of whether a piece is of any more use."""
        newest = self.bulletins[:1]
        listed = [(one, table) for one in newest for table in one.ledger]
        tables = {table for one in self.bulletins for table in one.ledger}
        listed += [(one, table) for table in tables if (one := self.newest_with(table))]
        pages = {page for one, table in listed for page in one.ledger[table].pages}
        stamps = {one.stamp for one in (*newest, *(one for one, _ in listed))}
        pieces = [piece for piece in self._files.values() if isinstance(piece, Piece)]
        newest_stamp, ledger_stamp = (newest[0].stamp, newest[0].ledger_stamp) if newest else (0, 0)
        unfinished = {one.stamp for one in pieces if not one.page and one.stamp > newest_stamp}
        stamps.update(sorted(unfinished - self._strays)[-_KEPT_UNFINISHED:])
        unlisted = {one.stamp for one in pieces if one.page and one.stamp > ledger_stamp}
        coming = set(sorted(unlisted)[-_KEPT_UNLISTED:])
        return lambda one: one.page in pages or one.stamp in (coming if one.page else stamps)

    def _keep(self, path: Path) -> bool:
        """Copy a file to `received/` if it is still sound, and return whether that was done."""
        try:
            data = folders.read(path)
            self._keyring.open(data, (self._controller_key,))
            folders.put(self._kept / f"{secrets.token_hex(8)}{folders.SUFFIX}", data)
        except (Refused, OSError):
            return False
        return True

    def _read_new_files(self) -> bool:
        """Read both folders, and return whether every file that was listed was still there."""
        known, self._files, is_complete = self._files, {}, True
        for folder in self._folder, self._kept:
            for entry in folders.entries(folder):
                try:
                    self._files[folder, entry] = known.get((folder, entry)) or self._open(
                        folder / entry.name
                    )
                except FileNotFoundError:
                    is_complete = False
        return is_complete

    def _open(self, path: Path) -> Piece | Refused:
        try:
            return unpack(Piece, self._keyring.open(folders.read(path), (self._controller_key,))[1])
        except FileNotFoundError:
            raise
        except OSError:
            return Refused("unreadable", "the file cannot be read")
        except Refused as refused:
            return refused

    def _set_strays_aside(self) -> None:
        """Pass over the bulletins of another controller than the one whose files are kept."""
        kept = {
            piece.stamp
            for (folder, _), piece in self._files.items()
            if folder == self._kept and isinstance(piece, Piece)
        }
        names = {one.status.satellite for one in self.bulletins}
        own = {one.status.satellite for one in self.bulletins if one.stamp in kept} or names
        self._strays = {one.stamp for one in self.bulletins if one.status.satellite not in own}
        self.bulletins = [one for one in self.bulletins if one.stamp not in self._strays]
        if len(names) > 1:
            listed = ", ".join(sorted(name or "the ground" for name in names))
            words = f"{self._folder} has statuses from more than one controller ({listed})"
            if len(own) > 1:
                self._files = {}
                raise InputError(f"{words}; give each its own spool, and empty down/ and received/")
            advice = f"those of the one that came later are dropped, unless you empty {self._kept}"
            warnings.warn(f"{words}; {advice}", SatlockWarning, stacklevel=2)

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
