"""The way of a request from its files to its answer, on which it acts once and only once.

1. A file is opened, and its sender's key and role are checked.
2. It is held until all its request's parts have come.
3. The service acts. The answer enters the ledger in the same transaction as the action.

A kill before the third step costs at most a file, which the ground sends again.
"""

import contextlib
import logging
import time
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path

from satlock_controller.service.access import ACTING, Sender, authorise
from satlock_controller.service.precedence import has_later_plan
from satlock_controller.service.settings import Settings
from satlock_controller.spool.held import Arrival, Held, HeldRequests
from satlock_controller.spool.publisher import Publisher
from satlock_controller.spool.service_line import ServiceLine
from satlock_controller.storage.database import NotDurable
from satlock_controller.storage.spooled import SpoolRecords
from satlock_core.spool.contents import LIFETIME_MS, Answer, Request, unpack
from satlock_core.spool.sealing import Keyring
from satlock_core.times import now_ms
from satlock_core.wire import messages as m
from satlock_core.wire.messages import Refused

log = logging.getLogger("satlock")
_PASSING = "busy", "not-durable"
_UNKNOWN = "unknown-name", "unknown-plan"
_REMEMBERED_ASKS = 1000
_FEEDING_S, _RETRY_S = 0.02, 5.0


class SpooledRequests:
    """The requests that are between their files and their answers."""

    def __init__(
        self,
        line: ServiceLine,
        settings: Settings,
        keyring: Keyring,
        allowed: Callable[[], Mapping[str, Sender]],
        publisher: Publisher,
    ) -> None:
        self._line, self._satellite, self._keyring = line, settings.satellite, keyring
        self._allowed, self._publisher = allowed, publisher
        self._records = SpoolRecords(line.service.ledger.database)
        self.held = HeldRequests(settings.state)
        self._asked_for_pages: deque[str] = deque(maxlen=_REMEMBERED_ASKS)
        self.has_news = False
        """A request has come or been answered since the last bulletin."""
        for path in self.held.stored_files():
            found = self._read_held(path)
            if found and not self._records.is_answered(found.id):
                self.held.note(found, path, path.stat().st_size)
            else:
                with contextlib.suppress(OSError):  # the disk may take no writes
                    path.unlink()

    def take(self, data: bytes) -> None:
        """Hold a file's part of a request, or raise the reason that the file changes nothing."""
        arrival = self._open(data)
        key, request, message = arrival
        self.has_news = True
        if self._records.is_answered(arrival.id):
            with contextlib.suppress(NotDurable):
                self._records.tell_again(arrival.id, self._publisher.stamp)
            raise Refused("repeated", f"request {arrival.id} has been answered")
        if self.held.has(arrival) or arrival.id in self._asked_for_pages:
            raise Refused("repeated", f"this part of request {arrival.id} has come before")
        if self._records.may_be_forgotten(key, request.written_ms):
            raise Refused("stale", f"request {arrival.id} is older than all that are remembered")
        try:
            self._check(arrival)
        except Refused as refused:
            with contextlib.suppress(NotDurable):
                self._store_answer(arrival, refused.reason, refused.detail)
            raise
        with contextlib.suppress(NotDurable):
            self._records.note_seen(key, request.seen)
        if isinstance(message, m.LedgerRequest):
            self._publisher.write_again(request.pages)
            self._asked_for_pages.append(arrival.id)
        else:
            # A ledger that was lost may have given higher stamps, which the ground would prefer.
            self._publisher.stamp = max(self._publisher.stamp, request.seen)
            self.held.add(arrival, data)

    def act(self) -> None:
        """Carry out the whole requests, the oldest first. Commands do not wait for an upload."""
        is_uploading = False
        for held in self.held.in_order():
            with contextlib.suppress(NotDurable):  # its answer is stored at a later try
                self._try(held, may_act=not (held.is_upload and is_uploading))
            is_open = held.is_whole and held.first.id in self.held.by_id
            is_uploading |= held.is_upload and is_open and not self._waits(held)

    def _open(self, data: bytes) -> Arrival:
        key, content = self._keyring.open(data, self._allowed())
        request = unpack(Request, content)
        return Arrival(key, request, m.decode(request.frame))

    def _read_held(self, path: Path) -> Arrival | None:
        """Return a part from the state folder, unless it is damaged or its key is withdrawn."""
        try:
            return self._open(path.read_bytes())
        except (Refused, OSError) as error:
            log.warning("%s is dropped, and the ground will send it again: %s", path, error)
            return None

    def _check(self, arrival: Arrival) -> Sender:
        """Return the sender of a request that may be carried out now, or raise its refusal."""
        key, request, message = arrival
        if key not in self._allowed():
            raise Refused("forbidden", "this key is no longer on the list")
        sender = self._allowed()[key]
        authorise(sender, message)
        if not (message.type in ACTING or isinstance(message, m.LedgerRequest)):
            raise Refused("forbidden", f"a spool does not carry {message.type} messages")
        first = self.held.by_id[arrival.id].first if arrival.id in self.held.by_id else arrival
        parts = first.request.parts if isinstance(message, m.Chunk) else 1
        if not request.part <= request.parts == parts:
            raise Refused("malformed", "the request's parts are wrongly numbered")
        if request.satellite not in ("", self._satellite):
            raise Refused("wrong-satellite", f"it was meant for {request.satellite[:80]!r}")
        if now_ms() - request.written_ms > LIFETIME_MS:
            raise Refused("stale", "by the controller's clock, it was written over a week ago")
        return sender._replace(spooled=request)

    def _try(self, held: Held, *, may_act: bool) -> None:
        try:
            sender = self._check(held.first)
        except Refused as refused:
            self._close(held, refused.reason, refused.detail)
            self._line.count(refused)
            return
        if may_act and held.is_whole and time.monotonic() >= held.retry_s and not self._waits(held):
            self._carry_out(held, sender)

    def _waits(self, held: Held) -> bool:
        """Return whether a request must wait for an upload that it has overtaken.

        A patch does, since it would keep its plan out. So does a command that names something
        unknown, until the plans change.
        """
        message, plans = held.first.message, self._line.service.ledger.plans
        is_patch = isinstance(message, m.Chunk) and message.patch
        return (is_patch or held.unknown_among == plans.keys()) and self._awaits_upload(held.first)

    def _carry_out(self, held: Held, sender: Sender) -> None:
        arrival, trail = held.first, self._line.service.ledger.trail
        with trail.with_each_action(lambda detail: self._store_answer(arrival, "", detail)):
            if held.is_upload:
                reply = self._feed(held, sender)
            else:
                reply = self._line.ask(arrival.message, sender)
        if self._records.is_answered(arrival.id):
            self._release(held)
        match reply:
            case m.Done() | m.UploadState(state="accepted"):
                self._close(held, "", reply.detail)
            case m.Refusal() if arrival.id not in self.held.by_id:
                pass
            case m.Refusal() if reply.reason in _PASSING:
                held.retry_s = time.monotonic() + _RETRY_S
            case m.Refusal() if reply.reason in _UNKNOWN and self._awaits_upload(arrival):
                held.unknown_among = set(self._line.service.ledger.plans)
            case m.Refusal():
                held.retry_s = time.monotonic() + _RETRY_S  # in case the disk refuses
                self._close(held, reply.reason, reply.detail)

    def _awaits_upload(self, arrival: Arrival) -> bool:
        """Return whether an earlier upload may still come. A later plan may have replaced it."""
        if all(map(self._records.is_answered, arrival.request.after)):
            return False
        ledger = self._line.service.ledger
        return isinstance(arrival.message, m.Cancel) or not has_later_plan(ledger, arrival.request)

    def _feed(self, held: Held, sender: Sender) -> m.Message:
        """Give the service some more of an upload, and return how it stands."""
        asking, until_s = held.first.message, time.monotonic() + _FEEDING_S
        reply = self._line.ask(asking, sender)
        while isinstance(reply, m.UploadState) and reply.state == "receiving":
            offset = reply.received
            part = next((one for one in held.parts.values() if offset in one.span), None)
            if part is None:
                return self._line.count(Refused("malformed", "the upload's parts leave a gap"))
            stored = self._read_held(part.path)
            if not (stored and isinstance(stored.message, m.Chunk)):
                self._release(held)
                break
            data = stored.message.data[offset - part.span.start :]
            chunk = asking.model_copy(update={"offset": offset, "data": data})
            reply = self._line.ask(chunk, sender)
            if time.monotonic() > until_s:
                break
        return reply

    def _close(self, held: Held, refusal: str, detail: str) -> None:
        self._store_answer(held.first, refusal, detail)
        self._release(held)

    def _release(self, held: Held) -> None:
        self.has_news = True
        self.held.discard(held)

    def _store_answer(self, arrival: Arrival, refusal: str, detail: str) -> None:
        answer = Answer(id=arrival.id, refusal=refusal, detail=detail)
        self._records.add(
            answer, arrival.public_key, arrival.request.written_ms, self._publisher.stamp
        )
