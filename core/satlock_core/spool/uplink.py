"""The requests that the ground has written, each of which is kept until it has its answer.

A request's record and its sealed files are in `requests/`, out of the carrier's way. `up/` holds
copies of the files that the controller is not known to have.
"""

import contextlib
import secrets
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

import msgpack
from pydantic import BaseModel, Field, ValidationError

from satlock_core import limits
from satlock_core.errors import InputError, SatlockError
from satlock_core.files.locking import locked_folder
from satlock_core.files.writing import write_whole
from satlock_core.spool import folders
from satlock_core.spool.contents import LIFETIME_MS, Bulletin
from satlock_core.times import now_ms
from satlock_core.wire.messages import PlanSummary, SpooledRequest

_FOLDER_NAME = "requests"
_KEPT_CLOSED = limits.SPOOL_REQUESTS
_KEPT_ASIDE = 3
_QUICK_TRIES, _FIRST_PAUSE_MS, _LONGEST_PAUSE_MS = 3, 120_000, 3_600_000
_RENAME_MS = 600_000  # about one pass, so that a carrier can finish with the name that it has


class Record(BaseModel):
    """One request, as `requests/ID.json` stores it."""

    format: int = Field(default=1, ge=1, le=1)
    id: str
    origin: str
    stamp: int
    written_ms: int
    what: str
    digest: str
    """For an upload, a checksum of it and its sender, by which a repeat is known. Else nothing."""
    parts: int
    plan: PlanSummary | None
    is_patch: bool
    state: Literal["unanswered", "done", "refused", "replaced", "expired"] = "unanswered"
    is_set_aside: bool = False
    """The plan that replaced this one has no answer yet, so this one is kept in case it fails."""
    detail: str = ""
    closed_ms: int = 0
    """When it was first seen to be no longer unanswered."""
    arrived_parts: int = 0
    tries: int = 0
    """How often its files have been put in `up/`. Each time they get new names."""
    fruitless_tries: int = 0
    """How many of the latest tries are not known to have brought any part."""
    tried_ms: int = 0
    tried_stamp: int = 0
    tried_controller_ms: int = 0
    """These two are the stamp and the controller's time of the newest bulletin at the last try."""

    def shown(self) -> SpooledRequest:
        return SpooledRequest(**self.model_dump(include=set(SpooledRequest.model_fields)))


class Uplink:
    """The ground's `up/` folder, and the records behind it."""

    def __init__(self, spool: Path) -> None:
        self._up, self._folder = spool / folders.UP, spool / _FOLDER_NAME

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other commands from changing the spool meanwhile."""
        folders.make_shared(self._folder)
        with locked_folder(self._folder):
            yield

    def records(self, newest: Bulletin | None) -> list[Record]:
        """Return the requests in the order of their writing, with what a bulletin says of them."""
        records = sorted(self._stored(), key=lambda one: one.stamp)
        records = [_answered(one, newest) for one in records]
        for index in reversed(range(len(records))):
            records[index] = _replaced(records[index], records[index + 1 :], newest)
        return records

    def add(self, record: Record, files: Sequence[bytes], newest: Bulletin | None) -> None:
        """Store a request durably, and put its files in `up/`. Hold the lock."""
        if sum(one.state == "unanswered" for one in self.records(newest)) >= limits.SPOOL_REQUESTS:
            raise SatlockError(
                f"{limits.SPOOL_REQUESTS} requests in {self._up} have no answer, so nothing more "
                "is written; check that the carrier brings down/ back"
            )
        try:
            _store(self._folder / f"{record.id}.files", msgpack.packb(files))
            self._save(record)
            self.try_again(record, newest)
        except BaseException:  # a command that has failed must not act later
            (self._folder / f"{record.id}.json").unlink(missing_ok=True)
            for path in self._in_up().get(record.id, {}).values():
                path.unlink(missing_ok=True)
            raise

    def try_again(self, record: Record, newest: Bulletin | None) -> None:
        """Put the parts that have not arrived in `up/`, under new names. Hold the lock."""
        update = {
            "tries": record.tries + 1,
            "fruitless_tries": record.fruitless_tries + 1,
            "tried_ms": now_ms(),
            "tried_stamp": newest.stamp if newest else 0,
            "tried_controller_ms": newest.status.time_ms if newest else 0,
        }
        record, present = record.model_copy(update=update), self._in_up().get(record.id, {})
        files = msgpack.unpackb((self._folder / f"{record.id}.files").read_bytes())
        for part in _missing_parts(record, newest):
            name = f"{record.stamp}-{record.id}-{part:05}-{record.tries}{folders.SUFFIX}"
            folders.put(self._up / name, files[part - 1])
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

        Hold the lock.
        """
        stored, in_up = {one.id: one for one in self._stored()}, self._in_up()
        records = self.records(newest)
        for record in records:
            if record != stored[record.id]:
                self._save(record)
            present, missing = in_up.get(record.id, {}), _missing_parts(record, newest)
            for part in present.keys() - missing:
                present[part].unlink(missing_ok=True)
            is_due = set(missing) - present.keys() or abs(now_ms() - record.tried_ms) > _RENAME_MS
            if missing and (not record.tries or (is_due and _is_lost(record, newest))):
                self.try_again(record, newest)
        needed = {one.id for one in records if one.state == "unanswered" or one.is_set_aside}
        for record in [one for one in records if one.id not in needed][:-_KEPT_CLOSED]:
            (self._folder / f"{record.id}.json").unlink()
        for path in self._folder.glob("*.files"):
            if path.stem not in needed:
                path.unlink()

    def _stored(self) -> Iterator[Record]:
        for path in self._folder.glob("[!.]*.json"):
            try:
                yield Record.model_validate_json(path.read_bytes())
            except FileNotFoundError:
                continue
            except ValidationError:
                raise InputError(
                    f"{path}: is damaged, or from a later release; upgrade SATLOCK, or delete "
                    f"it and the files in {self._up} whose names hold {path.stem}"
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


def _is_lost(record: Record, newest: Bulletin | None) -> bool:
    """Return whether to take the parts that a bulletin lacks for lost.

    They may only be in a carrier's queue, so tries that bring nothing come ever further apart.
    """
    if newest is None or newest.stamp <= record.tried_stamp:
        return False
    if (slow_tries := record.fruitless_tries - _QUICK_TRIES) < 0:
        return True
    pause_ms = min(_FIRST_PAUSE_MS << min(slow_tries, 10), _LONGEST_PAUSE_MS)
    waited_ms = now_ms() - record.tried_ms, newest.status.time_ms - record.tried_controller_ms
    return max(map(abs, waited_ms)) >= pause_ms


def _with(record: Record, state: str, detail: str = "", *, is_set_aside: bool = False) -> Record:
    closed_ms = 0 if state == "unanswered" or is_set_aside else record.closed_ms or now_ms()
    return record.model_copy(
        update={
            "state": state,
            "detail": detail,
            "is_set_aside": is_set_aside,
            "closed_ms": closed_ms,
        }
    )


def _answered(record: Record, newest: Bulletin | None) -> Record:
    """Return a record with what a bulletin and the clock say of it, and not set aside."""
    for answer in newest.answers if newest else ():
        if answer.id == record.id and answer.refusal:
            return _with(record, "refused", f"{answer.refusal}: {answer.detail}")
        if answer.id == record.id:
            return _with(record, "done", answer.detail)
    if record.state != "unanswered" and not record.is_set_aside:
        return record
    if now_ms() - record.written_ms > LIFETIME_MS:
        return _with(record, "expired", "no answer came in a week, and it is no longer sent")
    record = _with(record, "unanswered")
    arrived = record.parts - len(_missing_parts(record, newest))
    fruitless = 0 if arrived > record.arrived_parts else record.fruitless_tries
    return record.model_copy(update={"arrived_parts": arrived, "fruitless_tries": fruitless})


def _replaced(record: Record, later: list[Record], newest: Bulletin | None) -> Record:
    """Return a plan's record as replaced, if a later plan leaves nothing for it to do."""
    if not (record.state == "unanswered" and record.plan and newest) or record.is_patch:
        return record
    age_ms = max(0, now_ms() - newest.written_ms) if newest.status.clock == "utc" else 0
    from_ms, end_ms = max(record.plan.start_ms, newest.status.time_ms + age_ms), record.plan.end_ms
    covering = [
        one
        for one in later
        if one.plan
        and not one.is_patch
        and one.plan.start_ms <= from_ms
        and end_ms <= one.plan.end_ms
    ]
    for state in "done", "unanswered":
        for one in (one for one in covering if one.state == state):
            is_kept = state != "done" and sum(o.is_set_aside for o in later) < _KEPT_ASIDE
            detail = f"request {one.id} covers the rest of its time"
            return _with(record, "replaced", detail, is_set_aside=is_kept)
    return record
