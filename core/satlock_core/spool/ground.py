"""The ground's end of a spool. It writes requests, and answers questions from what came down."""

import contextlib
import secrets
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from satlock_core import limits
from satlock_core.errors import InputError, SatlockError, warn
from satlock_core.files.failures import folder_error
from satlock_core.names import LedgerTable
from satlock_core.spool import folders
from satlock_core.spool.contents import PAGE_ID_BYTES, Bulletin, Request, pack
from satlock_core.spool.downlink import Downlink
from satlock_core.spool.sealing import Keyring, overhead_bytes, tag_of
from satlock_core.spool.uplink import Record, Uplink
from satlock_core.times import DAY_MS, LAST_MS, iso, now_ms
from satlock_core.wire import messages as m
from satlock_core.wire.addresses import SPOOL
from satlock_core.wire.client import NoAnswer, content_id
from satlock_core.wire.keys import Credentials

if TYPE_CHECKING:
    from satlock_core.plan.plan import Plan

_MOST_AWAITED = 4
_LONGER_FIELDS_BYTES = 32  # by which a part's numbers and lengths can outgrow the first's
_CLOSED_SHOWN = 5


class GroundSpool:
    """A `Wire` for the messages that only read. Those that act go through `send` and `upload`."""

    def __init__(self, address: str, credentials: Credentials | None) -> None:
        if not address.removeprefix(SPOOL):
            raise InputError("give the spool's folder, like spool:/var/spool/satlock")
        if credentials is None:
            raise InputError(f"{address}: a spool's files are sealed; give --key NAME.secret")
        self.address, self._folder = address, Path(address.removeprefix(SPOOL)).expanduser()
        if self._folder.name == folders.UP and self._folder.with_name(folders.DOWN).is_dir():
            raise InputError(f"{address}: give the folder above, which holds up/ and down/")
        self._keyring = Keyring(credentials.secret_key)
        self._controller_key = credentials.controller_key.decode()
        self._down = Downlink(self._folder, self._keyring, self._controller_key)
        self._up = Uplink(self._folder)

    def exchange(self, frames: Sequence[bytes]) -> list[bytes]:
        self.tend()
        return [m.encode(self._answer(m.decode(frame))) for frame in frames]

    def tend(self) -> None:
        """Read what has come down, and keep both folders in order if this user may write there."""
        self._down.look()
        if (self._folder / folders.DOWN).is_dir():
            with contextlib.suppress(OSError), self._up.locked():
                self._tend()

    def send(self, message: m.Message) -> str:
        """Write an operator's request, and return in words what has been done."""
        with self._writing():
            first = self._request(message)
            return self._write(first, [first.frame], _in_words(message), self._file_bytes())

    def upload(
        self,
        data: bytes,
        plan: "Plan | None",
        file_bytes: int | None = None,
        *,
        patch: bool = False,
    ) -> str:
        """Write the bytes of a `plan`, or else a model, and return in words what has been done.

        A repeat of the last request, while that has no answer, only sends its missing parts again.
        """
        noun = "patch" if patch else "plan"
        what = f"upload {noun} {content_id(data)[:12]}" if plan else "upload a model"
        keys = self._keyring.public_key, self._controller_key
        digest = content_id(repr((keys, noun, content_id(data))).encode())
        with self._writing():
            for last in self._up.records(self._newest)[-1:]:
                if last.digest == digest and last.state == "unanswered":
                    self._up.try_again(last, self._newest)
                    return self._queued(last)
            file_bytes = file_bytes or self._file_bytes()
            empty = m.Chunk(
                sha256=content_id(data), size=len(data), offset=0, data=b"", patch=patch
            )
            first = self._request(empty)
            step = self._room(first, file_bytes)
            if len(data) > step * limits.SPOOL_PARTS:
                raise InputError(
                    f"{len(data):,} bytes would take over {limits.SPOOL_PARTS:,} files of "
                    f"{file_bytes:,}; raise --spool-bytes, or plan a shorter window"
                )
            frames = [
                m.encode(empty.model_copy(update={"offset": at, "data": data[at : at + step]}))
                for at in range(0, len(data), step)
            ]
            summary = _summary(plan, data) if plan else None
            return self._write(first, frames, what, file_bytes, digest, summary, is_patch=patch)

    def requests(self) -> tuple[m.SpooledRequest, ...]:
        """Return the unanswered requests, those that failed lately and the last few, in order."""
        records = self._up.records(self._newest)
        older = [one for one in records if one.state != "unanswered"][:-_CLOSED_SHOWN]
        hidden = {
            one.id
            for one in older
            if one.state in ("done", "replaced") or now_ms() - one.closed_ms > DAY_MS
        }
        return tuple(one.shown() for one in records if one.id not in hidden)

    def unanswered_plans(self) -> list[m.PlanSummary]:
        """Return the plans that the controller may yet get, or have without a status saying so."""
        records = self._up.records(self._newest)
        return [one.plan for one in records if one.plan and not one.closed_ms]

    @property
    def _newest(self) -> Bulletin | None:
        return self._down.bulletins[0] if self._down.bulletins else None

    def _file_bytes(self) -> int:
        return self._newest.file_bytes if self._newest else limits.SPOOL_FILE_BYTES

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            if not self._folder.exists():
                warn(f"{self._folder} did not exist, and is made as a new spool; check its name")
            for name in "", folders.UP, folders.DOWN:
                folders.make_shared(self._folder / name)
            with self._up.locked():
                self._tend()
                yield
        except OSError as error:
            raise folder_error(self._folder, error) from None

    def _tend(self) -> None:
        self._down.look()
        self._down.tidy()
        self._up.tend(self._newest)
        if self._newest:
            self._up.ask_for_pages(self._requests_for_pages(self._newest), self._newest)

    def _request(self, message: m.Message) -> Request:
        """Return a new request, which comes after all that this spool has written."""
        newest, records = self._newest, self._up.records(self._newest)
        uploads = [one for one in records if one.digest and one.state == "unanswered"]
        if isinstance(message, m.Cancel):
            named = message.plan.lower()[:12]
            uploads = [one for one in uploads if one.plan and one.plan.id.startswith(named)]
        return Request(
            origin=records[-1].origin if records else secrets.token_hex(8),
            stamp=max([now_ms(), *(one.stamp + 1 for one in records)]),
            written_ms=max(now_ms(), newest.written_ms if newest else 0),
            salt=secrets.token_bytes(8),
            frame=m.encode(message),
            satellite=newest.status.satellite if newest else "",
            seen=newest.stamp if newest else 0,
            after=tuple(one.id for one in uploads[-_MOST_AWAITED:]),
        )

    def _room(self, request: Request, file_bytes: int) -> int:
        """Return how many more bytes a request could hold."""
        return file_bytes - overhead_bytes(1) - len(pack(request)) - _LONGER_FIELDS_BYTES

    def _seal(self, request: Request) -> bytes:
        return self._keyring.seal(pack(request), [self._controller_key])

    def _write(
        self,
        first: Request,
        frames: list[bytes],
        what: str,
        file_bytes: int,
        digest: str = "",
        plan: m.PlanSummary | None = None,
        *,
        is_patch: bool = False,
    ) -> str:
        """Write a request like `first`, with a file for each of these frames."""
        parts = len(frames)
        files = [
            self._seal(first.model_copy(update={"frame": frame, "part": part, "parts": parts}))
            for part, frame in enumerate(frames, 1)
        ]
        if (size := max(map(len, files))) > file_bytes:
            raise InputError(
                f"this request takes {size:,} bytes, and the spool's files hold {file_bytes:,}; "
                "give it as several smaller ones"
            )
        record = Record(
            id=first.id_from(self._keyring.public_key),
            origin=first.origin,
            stamp=first.stamp,
            written_ms=now_ms(),
            what=what,
            digest=digest,
            parts=parts,
            plan=plan,
            is_patch=is_patch,
        )
        self._up.add(record, files, self._newest)
        return self._queued(record)

    def _queued(self, record: Record) -> str:
        files = f"{record.parts} files" if record.parts > 1 else "1 file"
        return (
            f"request {record.id} ({record.what}) waits in {self._folder / folders.UP} as {files}; "
            "nothing changes until it arrives, and `satlock status` will show its answer"
        )

    def _requests_for_pages(self, newest: Bulletin) -> list[bytes]:
        files = []
        for table in get_args(LedgerTable):
            if table in newest.ledger and (missing := self._down.missing_pages(table)):
                request = self._request(m.LedgerRequest(table=table))
                most = self._room(request, limits.SPOOL_FEWEST_FILE_BYTES) // (PAGE_ID_BYTES + 2)
                files.append(self._seal(request.model_copy(update={"pages": (*missing[:most],)})))
        return files

    def _answer(self, message: m.Message) -> m.Message:
        newest = self._newest
        if newest is None:
            raise NoAnswer(self._why_nothing())
        match message:
            case m.StatusRequest(pools=pools):
                role = newest.roles.get(tag_of(self._keyring.public_key), "observer")
                unasked = {} if pools else {"pools": (), "pairings": ()}
                own = {"role": role, "spools": (self._state(newest),)}
                return newest.status.model_copy(update=own | unasked)
            case m.OverviewRequest():
                return newest.overview
            case m.BooksRequest(satellite=satellite):
                for books in newest.books:
                    if books.satellite == satellite:
                        return books
                listed = ", ".join(one.satellite for one in newest.books) or "no satellite"
                detail = f"the last status has the books of {listed}, and not of {satellite!r}"
                return m.Refusal(reason="unknown-name", detail=detail)
            case m.LedgerRequest(table=table, after=()):
                return self._table(newest, table)
        raise SatlockError(f"a spool cannot answer a {message.type} message at once")

    def _state(self, newest: Bulletin) -> m.SpoolState:
        return m.SpoolState(
            address=self.address,
            satellite=newest.status.satellite,
            written_ms=newest.written_ms,
            age_ms=now_ms() - newest.written_ms,
            requests=self.requests(),
            unusable_files=dict(self._down.unusable),
        )

    def _table(self, newest: Bulletin, table: str) -> m.LedgerPage:
        """Return a table as the newest bulletin that has all its pages listed it."""
        bulletin = self._down.newest_with(table)
        if bulletin is None:
            raise NoAnswer(
                f"{self.address}: the table {table} has not come down whole; what is missing is "
                "asked for, so try again after the next pass"
            )
        index, rows = bulletin.ledger[table], self._down.rows(bulletin, table)
        if bulletin is not newest:
            when = iso(bulletin.written_ms)
            warn(f"{self.address}: {table} is as of {when}, since newer pages have yet to come")
        if not index.is_whole:
            warn(f"{self.address}: only the newest {len(rows):,} rows of {table} come down")
        return m.LedgerPage(columns=index.columns, rows=rows, next=())

    def _why_nothing(self) -> str:
        unusable = self._down.unusable
        if not self._folder.is_dir():
            return f"{self.address}: there is no such folder"
        words = f"no whole status has come down to {self._folder / folders.DOWN} yet"
        if unusable["misaddressed"]:
            words += (
                "; its files are not for this key, which the controller must list as an observer "
                "or an operator, with room for it in --spool-bytes"
            )
        elif unusable["unlisted-key"]:
            words += "; its files are from another controller than controller.key names"
        elif unusable:
            words += f"; files there that are damaged or unreadable: {unusable.total()}"
        for one in self.requests():
            words += f"; request {one.id} ({one.what}) is {one.state}"
        return words


def _summary(plan: "Plan", data: bytes) -> m.PlanSummary:
    mission = plan.mission
    return m.PlanSummary(
        id=content_id(data)[:12],
        scenario=mission.name,
        digest="",
        start_ms=mission.start_ms,
        end_ms=mission.end_ms,
        issued_ms=plan.issued_ms,
    )


def _in_words(message: m.Message) -> str:
    """Return a request as the command that gives it, near enough for an operator to know it."""
    match message:
        case m.Cancel():
            return f"cancel {message.plan}"
        case m.Outage(end_ms=0):
            return f"outage {message.name} --clear"
        case m.Outage():
            start = f" --start {iso(message.start_ms)}" * bool(message.start_ms)
            end = f" --end {iso(message.end_ms)}" * (message.end_ms < LAST_MS)
            return f"outage {message.name}{start}{end}" + " --add" * message.add
        case m.Retire():
            return f"retire {message.station}"
        case m.Ruling():
            return f"reports --{message.action} {message.number}"
        case m.Reconcile():
            return f"reconcile {message.satellite}"
    return message.type
