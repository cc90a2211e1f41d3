"""The requests that have arrived, whole or in part, and have no answer yet.

Their files are kept, still sealed, in the state folder, where a carrier cannot damage them.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from satlock_core import limits
from satlock_core.spool.contents import Request
from satlock_core.wire import messages as m

FOLDER_NAME = "spooled"
_MOST_BYTES = 2 * limits.PLAN_BYTES


class Arrival(NamedTuple):
    """One file that has been opened, and whose sender may send its message."""

    public_key: str
    request: Request
    message: m.Message

    @property
    def id(self) -> str:
        return self.request.id_from(self.public_key)


class Part(NamedTuple):
    path: Path
    span: range
    """The bytes of an upload that it holds."""


@dataclass
class Held:
    first: Arrival
    """The part that arrived first. Of an upload, it is kept without its data."""
    parts: dict[int, Part] = field(default_factory=dict)
    size_bytes: int = 0
    retry_s: float = 0.0
    """By the monotonic clock, when it may next be tried."""
    unknown_among: set[str] | None = None
    """The plans that were held when it was last refused for a name that none of them has."""

    @property
    def is_whole(self) -> bool:
        return len(self.parts) == self.first.request.parts

    @property
    def is_upload(self) -> bool:
        return isinstance(self.first.message, m.Chunk)


class HeldRequests:
    def __init__(self, state: Path) -> None:
        self._folder = state / FOLDER_NAME
        self.by_id: dict[str, Held] = {}

    def stored_files(self) -> list[Path]:
        return sorted(self._folder.glob("*"))

    def in_order(self) -> list[Held]:
        """Return the requests by their stamps, which puts each spool's in their order."""
        return sorted(self.by_id.values(), key=lambda one: one.first.request.stamp)

    def has(self, arrival: Arrival) -> bool:
        held = self.by_id.get(arrival.id)
        return held is not None and arrival.request.part in held.parts

    def add(self, arrival: Arrival, data: bytes) -> None:
        """Store a part, making room for it if need be.

        A command is held even on a full disk, since it may be an outage. If a kill or a power cut
        loses a part, the next bulletin shows that, and the ground sends it again.
        """
        for oldest in self._to_evict(arrival, len(data)):
            self.discard(oldest)
        path = self._folder / f"{arrival.id}-{arrival.request.part}"
        try:
            self._store(path, data)
        except OSError:
            if isinstance(arrival.message, m.Chunk):
                raise
        self.note(arrival, path, len(data))

    def note(self, arrival: Arrival, path: Path, size_bytes: int) -> None:
        """Take account of a part that is on disk."""
        message, span = arrival.message, range(0)
        if isinstance(message, m.Chunk):
            span = range(message.offset, message.offset + len(message.data))
            message = message.model_copy(update={"offset": 0, "data": b"", "compressed": False})
        request = arrival.request.model_copy(update={"frame": b""})
        held = self.by_id.setdefault(
            arrival.id, Held(Arrival(arrival.public_key, request, message))
        )
        held.parts[request.part] = Part(path, span)
        held.size_bytes += size_bytes

    def discard(self, held: Held) -> None:
        self.by_id.pop(held.first.id, None)
        for part in held.parts.values():
            with contextlib.suppress(OSError):  # the next start deletes what is left
                part.path.unlink()

    def _store(self, path: Path, data: bytes) -> None:
        self._folder.mkdir(exist_ok=True)
        path.write_bytes(data)

    def _to_evict(self, arrival: Arrival, size_bytes: int) -> Iterator[Held]:
        """Yield the oldest unfinished uploads until there is room. The ground sends them again."""
        for held in self.in_order():
            if not (
                held.is_whole or held.first.id == arrival.id or self._fits(arrival, size_bytes)
            ):
                yield held
        if not self._fits(arrival, size_bytes):
            raise m.Refused("busy", "too many spooled requests are waiting")

    def _fits(self, arrival: Arrival, size_bytes: int) -> bool:
        stored = sum(one.size_bytes for one in self.by_id.values())
        count = len(self.by_id) + (arrival.id not in self.by_id)
        return count <= 2 * limits.SPOOL_REQUESTS and stored + size_bytes <= _MOST_BYTES
