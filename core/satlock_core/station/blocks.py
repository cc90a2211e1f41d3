"""The blocks of key that a station holds, from their arrival until their last bit is erased.

A block that appears as ORDER.key is copied into the folder `.held`, recorded, and then shredded. So
nothing that the site does to the folder later can change the bits of a block that has been taken.

A held file is a header and then the block, with zeros in place of the bits that are used. The
header counts those bits, so that records older than the file cannot pass the zeros off as key.
"""

import logging
import os
import re
import sqlite3
import stat
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from satlock_core.limits import MIB
from satlock_core.station.records import Block, Records
from satlock_core.station.secret_files import make_folder, shred, write_secret, write_zeros
from satlock_core.wire.bits import bytes_for, cut

log = logging.getLogger("satlock")

_BLOCK_NAME = re.compile(r"[0-9a-f]{1,32}\.key")
_HEADER = struct.Struct(">15sBQ")  # the mark, the format, and the number of erased bits
_MARK, _FORMAT = b"satlock-block", 1


class HeldBlocks:
    def __init__(self, folder: Path, records: Records) -> None:
        self._folder, self._held, self._records = folder, folder / ".held", records
        self._last_seen: dict[str, tuple[int, int]] = {}
        """The size and the time of change of each file, at the last look."""
        self._complaints: dict[str, str] = {}
        make_folder(folder)
        make_folder(self._held)
        for path in self._held.iterdir():
            if records.block(path.name).bits is None and not (folder / f"{path.name}.key").exists():
                log.warning("%s is not in this station's records, so it is never used", path)

    def take_new(self, *, settled_only: bool) -> list[Block]:
        """Take in the blocks that have appeared, and return them.

        With `settled_only`, a file is left until it looks the same on two calls in a row.
        """
        taken, seen, complaints = [], {}, {}
        for path in sorted(self._folder.glob("*.key")):
            try:
                found = path.lstat()
                seen[path.name] = found.st_size, found.st_mtime_ns
                if not (_BLOCK_NAME.fullmatch(path.name) and stat.S_ISREG(found.st_mode)):
                    complaints[path.name] = "it is not a plain file with the name of an order"
                elif not settled_only or self._last_seen.get(path.name) == seen[path.name]:
                    if self._records.block(path.stem).bits is None:
                        taken.append(self._take(path, found.st_size))
                    elif path.name not in self._complaints:
                        log.warning("%r has come before, so it is erased unread", str(path))
                    shred(path)
            except (OSError, sqlite3.Error) as error:
                complaints[path.name] = str(error)
        for name, why in sorted(complaints.items() - self._complaints.items()):
            log.warning("%r is left where it is: %s", str(self._folder / name), why)
        self._last_seen, self._complaints = seen, complaints
        return taken

    def is_arriving(self, order: str) -> bool:
        """Return whether a block's file has appeared, and has yet to be taken in."""
        return (self._folder / f"{order}.key").is_file()

    def is_intact(self, block: Block) -> bool:
        """Return whether a block's file is there, is whole, and is no newer than its record."""
        try:
            with (self._held / block.order).open("rb") as file:
                return _agrees(file, block)
        except FileNotFoundError:
            return False

    def read(self, order: str, offset_bits: int, bits: int) -> int:
        """Return a run of a block's bits as a number."""
        with (self._held / order).open("rb") as file:
            file.seek(_HEADER.size + offset_bits // 8)
            return cut(file.read(bytes_for(offset_bits % 8 + bits)), offset_bits % 8, bits)

    def erase(self, block: Block) -> None:
        """Overwrite all of a block's used bits, and remove its file once it has no others."""
        path = self._held / block.order
        if not (block.unused_bits and self.is_intact(block)):
            shred(path)
            return
        with path.open("r+b", buffering=0) as file:
            file.write(_HEADER.pack(_MARK, _FORMAT, block.used_bits))
            os.fsync(file.fileno())
            for start, end in block.used:
                _zero_bits(file.fileno(), start, min(end, block.bits or 0))
            os.fsync(file.fileno())

    def _take(self, path: Path, size: int) -> Block:
        block = self._records.block(path.stem)._replace(bits=8 * size)
        with path.open("rb") as file:
            write_secret(self._held / block.order, _with_header(file, size))
        with self._records.writing():
            self._records.keep_block(block)
        log.info("took the block %s, of %d bits", block.order, 8 * size)
        return block


def _with_header(file: BinaryIO, size: int) -> Iterator[bytes]:
    yield _HEADER.pack(_MARK, _FORMAT, 0)
    while piece := file.read(MIB):
        yield piece
    if file.tell() != size:
        raise OSError("it is still being written; write it elsewhere, and rename it into place")


def _agrees(file: BinaryIO, block: Block) -> bool:
    if os.fstat(file.fileno()).st_size != _HEADER.size + (block.bits or 0) // 8:
        return False
    mark, version, erased_bits = _HEADER.unpack(file.read(_HEADER.size))
    return (mark.rstrip(b"\0"), version) == (_MARK, _FORMAT) and erased_bits <= block.used_bits


def _zero_bits(descriptor: int, start: int, end: int) -> None:
    if start >= end:
        return
    for byte in {start // 8, (end - 1) // 8}:
        first, last = max(start - 8 * byte, 0), min(end - 8 * byte, 8)
        kept = os.pread(descriptor, 1, _HEADER.size + byte)[0] & ~(0xFF >> first & ~(0xFF >> last))
        os.pwrite(descriptor, bytes([kept]), _HEADER.size + byte)
    write_zeros(descriptor, _HEADER.size + bytes_for(start), _HEADER.size + end // 8)
