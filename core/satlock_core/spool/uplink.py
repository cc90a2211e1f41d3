"""The requests that the ground has written, each of which is kept until it has its answer.

A request's record and its sealed files are in `requests/`, out of the carrier's way. `up/` holds
copies of the files that the controller is not known to have.
"""

import contextlib
import fcntl
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field, ValidationError

from satlock_core import limits
from satlock_core.errors import InputError, SatlockError
from satlock_core.files.writing import write_whole
from satlock_core.spool import folders
from satlock_core.spool.contents import LIFETIME_MS, Bulletin
from satlock_core.times import now_ms
from satlock_core.wire.messages import SpooledRequest

_FOLDER_NAME = "requests"
_KEPT_CLOSED = 20
_RENAME_MS = 600_000  # about one pass, so that a carrier can finish with the name that it has


class Record(BaseModel):
    """One request, as `requests/ID.json` stores it."""

    format: int = Field(default=1, ge=1, le=1)
    id: str
    stamp: int
    written_ms: int
    what: str
    digest: str
    """A checksum of its messages and its sender, by which a repeated command is known."""
    parts: int
    is_upload: bool
    span_ms: tuple[int, int] | None
    """The time that a plan covers, unless it is a patch."""
    state: Literal["unanswered", "done", "refused", "replaced", "expired"] = "unanswered"
    detail: str = ""
    arrived_parts: int = 0
    tries: int = 0
    """How often its files have been put in `up/`. Each time they get new names."""
    tried_ms: int = 0
    tried_stamp: int = 0
    """The stamp of the newest bulletin at the last try."""

    def shown(self) -> SpooledRequest:
        return SpooledRequest(**self.model_dump(include=set(SpooledRequest.model_fields)))


class Uplink:
    def __init__(self, spool: Path) -> None:
        self._up, self._folder = spool / folders.UP, spool / _FOLDER_NAME

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other commands from changing the spool meanwhile."""
        folders.make_shared(self._folder)
        lock = os.open(self._folder, os.O_RDONLY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield
        finally:
            os.close(lock)

    def records(self, newest: Bulletin | None) -> list[Record]:
        """Return the requests in the order of their writing, with what a bulletin says of them."""
        records = sorted(self._stored(), key=lambda one: one.stamp)
        return [_brought_up_to_date(one, records, newest) for one in records]

    def add(self, record: Record, files: Sequence[bytes], newest: Bulletin | None) -> None:
        """Store a request durably, and put its files in `up/`. Hold the lock."""
        if sum(one.state == "unanswered" for one in self.records(newest)) >= limits.SPOOL_REQUESTS:
            raise SatlockError(
                f"{limits.SPOOL_REQUESTS} requests in {self._up} have no answer, so nothing more "
                "is written; check that the carrier brings down/ back"
            )
        folders.make_shared(self._folder / record.id)
        for part, data in enumerate(files, 1):
            _store(self._folder / record.id / str(part), data)
        self._save(record)
        self.try_again(record, newest)

    def try_again(self, record: Record, newest: Bulletin | None) -> None:
        """Put the parts that have not arrived in `up/`, under new names. Hold the lock."""
        stamp = newest.stamp if newest else 0
        update = {"tries": record.tries + 1, "tried_ms": now_ms(), "tried_stamp": stamp}
        record, present = record.model_copy(update=update), self._in_up().get(record.id, {})
        for part in _missing_parts(record, newest):
            name = f"{record.stamp}-{record.id}-{part:05}-{record.tries}{folders.SUFFIX}"
            folders.put(self._up / name, (self._folder / record.id / str(part)).read_bytes())
            if part in present and present[part].name != name:
                present[part].unlink(missing_ok=True)
        self._save(record)

    def ask_for_pages(self, files: Sequence[bytes], newest: Bulletin) -> None:
        """Put these files in `up/`, in place of those that asked for pages before."""
        mark = self._folder / f"pages-{newest.stamp}"
        if not mark.exists():
            for old in (*self._up.glob("pages-*"), *self._folder.glob("pages-*")):
                old.unlink(missing_ok=True)
            for data in files:
                name = f"{mark.name}-{secrets.token_hex(3)}{folders.SUFFIX}"
                folders.put(self._up / name, data)
            mark.touch()

    def tend(self, newest: Bulletin | None) -> None:
        """Store answers, take what has arrived out of `up/`, and put back what was lost.

        A file is taken for lost once a newer bulletin lacks it. Hold the lock.
        """
        stored, in_up = {one.id: one for one in self._stored()}, self._in_up()
        records = self.records(newest)
        for record in records:
            if record != stored[record.id]:
                self._save(record)
            present, missing = in_up.get(record.id, {}), _missing_parts(record, newest)
            for part in present.keys() - missing:
                present[part].unlink(missing_ok=True)
            is_lost = newest is not None and newest.stamp > record.tried_stamp
            is_due = set(missing) - present.keys() or abs(now_ms() - record.tried_ms) > _RENAME_MS
            if missing and (not record.tries or (is_lost and is_due)):
                self.try_again(record, newest)
        closed = [one for one in records if one.state != "unanswered"]
        for record in closed[:-_KEPT_CLOSED]:
            (self._folder / f"{record.id}.json").unlink()
        unanswered = {one.id for one in records if one.state == "unanswered"}
        for path in self._folder.iterdir():
            if path.is_dir() and path.name not in unanswered:
                shutil.rmtree(path)

    def _stored(self) -> Iterator[Record]:
        for path in self._folder.glob("[!.]*.json"):
            try:
                yield Record.model_validate_json(path.read_bytes())
            except FileNotFoundError:
                continue
            except ValidationError:
                raise InputError(
                    f"{path}: is damaged, or from a later release; upgrade SATLOCK, or delete "
                    "the file to forget that request"
                ) from None

    def _save(self, record: Record) -> None:
        _store(self._folder / f"{record.id}.json", record.model_dump_json(indent=2).encode())

    def _in_up(self) -> dict[str, dict[int, Path]]:
        """Return the files in `up/`, by their request and their part."""
        found: dict[str, dict[int, Path]] = {}
        for entry in folders.entries(self._up):
            match entry.name.split("-"):
                case [_, request, part, _] if part.isdecimal():
                    found.setdefault(request, {})[int(part)] = self._up / entry.name
        return found


def _store(path: Path, data: bytes) -> None:
    write_whole(path, data)
    folders.share(path)


def _missing_parts(record: Record, newest: Bulletin | None) -> list[int]:
    """Return the parts that the controller still needs."""
    if record.state != "unanswered":
        return []
    runs = newest.held.get(record.id, ()) if newest else ()
    held = {part for first, last in runs for part in range(first, last + 1)}
    return [part for part in range(1, record.parts + 1) if part not in held]


def _brought_up_to_date(record: Record, every: list[Record], newest: Bulletin | None) -> Record:
    def closed(state: str, detail: str) -> Record:
        return record.model_copy(update={"state": state, "detail": detail})

    for answer in newest.answers if newest else ():
        if answer.id == record.id and answer.refusal:
            return closed("refused", f"{answer.refusal}: {answer.detail}")
        if answer.id == record.id:
            return closed("done", answer.detail)
    if record.state != "unanswered":
        return record
    if now_ms() - record.written_ms > LIFETIME_MS:
        return closed("expired", "no answer came in a week, and it is no longer sent")
    if successor := next((one for one in every if _replaces(one, record, newest)), None):
        return closed("replaced", f"request {successor.id} covers the rest of its time")
    arrived = record.parts - len(_missing_parts(record, newest))
    return record.model_copy(update={"arrived_parts": arrived})


def _replaces(later: Record, record: Record, newest: Bulletin | None) -> bool:
    """Return whether a later plan leaves nothing for an earlier one to do."""
    if not (later.span_ms and record.span_ms and newest) or later.stamp <= record.stamp:
        return False
    age_ms = max(0, now_ms() - newest.written_ms) if newest.status.clock == "utc" else 0
    (start_ms, end_ms), (own_start_ms, own_end_ms) = later.span_ms, record.span_ms
    begins_in_time = start_ms <= max(own_start_ms, newest.status.time_ms + age_ms)
    return later.state in ("unanswered", "done") and begins_in_time and own_end_ms <= end_ms
