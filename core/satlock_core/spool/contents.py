"""What a spool's files hold: requests on the way up, and bulletins and pages on the way down.

A **bulletin** is a status with all that comes down beside it. The manual calls it the status.

Each end numbers what it writes with **stamps**. A stamp is UTC in milliseconds, raised above its
maker's last, so that one maker's order holds whatever its clock does. After a wrong clock they may
stay ahead of UTC, so nothing takes a stamp for a time, or compares those of two makers.
"""

import hashlib
import zlib
from collections.abc import Iterable
from typing import Annotated, TypeVar

import msgpack
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from satlock_core import limits
from satlock_core.files.settings import explain
from satlock_core.times import DAY_MS
from satlock_core.wire.messages import Books, Cell, Overview, Refused, Status, TimeMs

LIFETIME_MS = 7 * DAY_MS
"""A request that is older than this is refused on board, and given up on the ground."""
PAGE_ID_BYTES = 8

Stamp = Annotated[int, Field(ge=0, lt=2**62)]
RequestId = Annotated[str, Field(pattern="^[0-9a-f]{12}$")]
PageId = Annotated[bytes, Field(min_length=PAGE_ID_BYTES, max_length=PAGE_ID_BYTES)]
Rows = tuple[tuple[Cell, ...], ...]


class _Content(BaseModel):
    # Unknown fields are ignored, so that a later release can add some.
    model_config = ConfigDict(frozen=True, strict=True)


class Request(_Content):
    """One file on its way up. It holds one message, and an upload takes as many as it has parts."""

    origin: Annotated[str, Field(pattern="^[0-9a-f]{16}$")]
    """The spool on the ground that wrote it, and gave it its stamp."""
    stamp: Stamp
    written_ms: TimeMs
    """UTC by the sender's clock, or by the controller's in the last bulletin if that is later."""
    salt: Annotated[bytes, Field(max_length=16)]
    frame: bytes
    """The message, exactly as it would cross a socket."""
    part: Annotated[int, Field(ge=1, le=limits.SPOOL_PARTS)] = 1
    parts: Annotated[int, Field(ge=1, le=limits.SPOOL_PARTS)] = 1
    satellite: str = ""
    """The satellite that it is meant for, if the sender knows. A fleet may share its keys."""
    seen: Stamp = 0
    """The stamp of the sender's newest bulletin, whose answers need no more repeating."""
    after: tuple[RequestId, ...] = ()
    """The earlier uploads that it waits for, if it is a patch or names what only they bring."""
    pages: tuple[PageId, ...] = ()
    """The lost pages that a `ledger-request` asks to have written again."""

    def id_from(self, public_key: str) -> str:
        """Return the request's id, which follows from its sender's key, so no other can take it."""
        unique = f"{public_key} {self.stamp} ".encode() + self.salt
        return hashlib.sha256(unique).hexdigest()[:12]


class Answer(_Content):
    id: RequestId
    refusal: str
    """The reason that the request was refused, or nothing if it was carried out."""
    detail: str


class TableIndex(_Content):
    """The pages of one of the ledger's tables, the oldest first."""

    columns: tuple[str, ...]
    pages: tuple[PageId, ...]
    is_whole: bool
    """The table has no older rows than these pages hold."""


class Bulletin(_Content):
    """All that the controller has to say. Each replaces the one before, so any may be lost."""

    stamp: Stamp
    written_ms: TimeMs
    """UTC by the controller's machine, whichever clock its slots follow."""
    file_bytes: int
    roles: dict[bytes, str]
    """By its key's tag, each reader's role."""
    status: Status
    overview: Overview
    books: tuple[Books, ...]
    answers: tuple[Answer, ...]
    held: dict[RequestId, tuple[tuple[int, int], ...]]
    """For each request that has no answer yet, the first and last of each run of parts received."""
    ledger: dict[str, TableIndex]
    ledger_stamp: Stamp
    """Pages with later stamps than this are for an index that is still to come."""


class Piece(_Content):
    """One file on its way down, with a stretch of a compressed bulletin or page."""

    page: PageId | None
    """The page that it belongs to, or None for the bulletin with this stamp."""
    stamp: Stamp
    size: int
    offset: int
    data: bytes


C = TypeVar("C", bound=_Content)


def pack(content: _Content) -> bytes:
    packed: bytes = msgpack.packb(content.model_dump())
    return packed


def unpack(kind: type[C], data: bytes) -> C:
    """Return the content in these bytes. Whatever they are, nothing but Refused is raised."""
    try:
        return kind.model_validate(msgpack.unpackb(data, use_list=False, max_ext_len=0))
    except ValidationError as error:
        raise Refused("malformed", explain(error)[:200]) from None
    except (ValueError, TypeError, msgpack.UnpackException):
        raise Refused("malformed", "the file's content is not plain msgpack") from None


def pack_page(rows: Rows) -> tuple[bytes, bytes]:
    """Return the id and the bytes of a page. The id follows from the rows alone."""
    data = msgpack.packb(rows)
    return hashlib.sha256(data).digest()[:PAGE_ID_BYTES], data


def unpack_page(data: bytes) -> Rows:
    rows: Rows = msgpack.unpackb(data, use_list=False)
    return rows


def cut(data: bytes, page: bytes | None, stamp: int, room: int) -> list[bytes]:
    """Compress a bulletin or a page, and return it as packed pieces of at most `room` bytes."""
    packed = zlib.compress(data)
    whole = Piece(page=page, stamp=stamp, size=len(packed), offset=len(packed), data=b"")
    step = room - len(pack(whole)) - 3  # the length of longer data takes up to 3 bytes more
    return [
        pack(whole.model_copy(update={"offset": at, "data": packed[at : at + step]}))
        for at in range(0, len(packed), step)
    ]


def join(pieces: Iterable[Piece]) -> bytes | None:
    """Return the bulletin or page that some pieces make up, or None while any part is missing."""
    by_size: dict[int, bytes] = {}
    for piece in sorted(pieces, key=lambda one: one.offset):
        so_far = by_size.get(piece.size, b"")
        if piece.offset <= len(so_far):
            by_size[piece.size] = so_far + piece.data[len(so_far) - piece.offset :]
    for size, packed in by_size.items():
        if len(packed) == size:
            return zlib.decompress(packed)
    return None


def runs_of(parts: Iterable[int]) -> tuple[tuple[int, int], ...]:
    """Return the first and the last number of each unbroken run."""
    runs: list[tuple[int, int]] = []
    for part in sorted(parts):
        first = runs.pop()[0] if runs and runs[-1][1] == part - 1 else part
        runs.append((first, part))
    return tuple(runs)
