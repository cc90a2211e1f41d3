"""The spool's round on board: read `up/`, act, write `down/`, and then delete what was read."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Mapping

from satlock_controller.service.access import Sender
from satlock_controller.service.service import Service
from satlock_controller.service.settings import Settings
from satlock_controller.spool.publisher import Publisher
from satlock_controller.spool.requests import SpooledRequests
from satlock_controller.spool.service_line import ServiceLine
from satlock_controller.spool.up_folder import UpFolder
from satlock_core.files.failures import folder_error
from satlock_core.files.locking import locked_folder
from satlock_core.spool import folders
from satlock_core.spool.contents import runs_of
from satlock_core.spool.sealing import Keyring, is_unfinished
from satlock_core.wire import messages as m
from satlock_core.wire.alarms import Alarm

log = logging.getLogger("satlock")
_ROUND_S, _BACKLOG_ROUND_S = 0.05, 0.01  # between rounds, in which devices are answered
_READING_S = 0.05
_SOONEST_S, _LATEST_S = 1.0, 60.0  # between bulletins
_MOST_BOOKS = 16


class _Timer:
    """The time since a restart, by the machine's clock or by a bench's if that has gone further."""

    def __init__(self, service: Service) -> None:
        self._service, self._at_s, self._at_ms = service, -math.inf, 0

    def restart(self) -> None:
        self._at_s, self._at_ms = time.monotonic(), self._service.now_ms

    @property
    def elapsed_s(self) -> float:
        return max(time.monotonic() - self._at_s, abs(self._service.now_ms - self._at_ms) / 1000)


class BoardSpool:
    def __init__(
        self,
        service: Service,
        settings: Settings,
        secret_key: bytes,
        allowed: Callable[[], Mapping[str, Sender]],
    ) -> None:
        """Open the spool that the settings name. `allowed` returns the allow-list in force."""
        assert settings.spool
        self._lock = contextlib.ExitStack()
        try:
            for name in "", folders.UP, folders.DOWN:
                folders.make_shared(settings.spool / name)
            # Two controllers would each get only some of the requests.
            self._lock.enter_context(locked_folder(settings.spool / folders.UP, rival="controller"))
        except OSError as error:
            raise folder_error(settings.spool, error) from None
        self._service, self._line, self._allowed = service, ServiceLine(service), allowed
        keyring, down = Keyring(secret_key), settings.spool / folders.DOWN
        self._publisher = Publisher(down, settings.spool_bytes, keyring, service.ledger.database)
        self._requests = SpooledRequests(self._line, settings, keyring, allowed, self._publisher)
        self._up = UpFolder(settings.spool / folders.UP)
        self._round, self._bulletin = _Timer(service), _Timer(service)
        self._readers: Mapping[str, Sender] | None = None
        self._changes, self._has_news = (-1, -1), False
        self._troubles: dict[str, str] = {}
        self.has_backlog = False
        """More files wait to be read than the last round had time for."""
        self.bulletin_s = 0.0
        """How long the last bulletin took to write."""

    def close(self) -> None:
        self._lock.close()

    def attend(self) -> m.Outgoing:
        """Do a few milliseconds' work if any is due. Return what the service has for devices."""
        if self._round.elapsed_s >= (_BACKLOG_ROUND_S if self.has_backlog else _ROUND_S):
            self._try("read up/", self._take_files)
            self._try("act on a request", self._requests.act)
            self._note_changes()
            is_hurried = self._requests.has_news and not self.has_backlog
            if is_hurried or self._bulletin.elapsed_s >= _SOONEST_S:
                self._try("write the ledger to down/", self._write_pages)
                self._try("write down/", self._publish)
            self._try("clear up/", self._up.sweep)
            about = tuple(f"cannot {deed}: {why}" for deed, why in self._troubles.items())
            self._service.alarms.set(Alarm.SPOOL, about)
            self._round.restart()
        return self._line.take_for_devices()

    def _try(self, deed: str, step: Callable[[], None]) -> None:
        """Take a step, whose failure must stop neither the others nor the slots."""
        try:
            step()
            self._troubles.pop(deed, None)
        except OSError as error:
            self._troubles[deed] = error.strerror or type(error).__name__
        except Exception as error:
            if deed not in self._troubles:
                log.exception("the spool cannot %s", deed)
            self._troubles[deed] = type(error).__name__

    def _take_files(self) -> None:
        """Read new files for a short while. One that cannot be stored holds up no other."""
        until_s, failure, self.has_backlog = None, None, False
        for entry, data in self._up.new_files():
            until_s = until_s or time.monotonic() + _READING_S
            if time.monotonic() > until_s:
                self.has_backlog = True
                break
            try:
                self._requests.take(data)
            except m.Refused as refused:
                if refused.reason == "garbled" and not self._up.has_settled(entry):
                    continue
                detail = refused.detail if data or not entry.size else "it cannot be read"
                self._line.count(m.Refused(refused.reason, f"{entry.name[:80]}: {detail}"))
            except OSError as error:  # the ground sends it again, since no bulletin lists it
                failure = error
            self._up.finish(entry, may_grow=is_unfinished(data))
        if failure:
            raise failure

    def _note_changes(self) -> None:
        if self._readers is not self._allowed():
            self._readers, self._has_news = self._allowed(), True
            self._publisher.address_to(self._readers)
        if self._changes != self._changes_now():
            self._changes, self._has_news = self._changes_now(), True
            self._publisher.note_change()

    def _write_pages(self) -> None:
        self._has_news |= self._publisher.read_ledger()

    def _publish(self) -> None:
        """Write a bulletin if there is anything new, or else once a minute."""
        if self._requests.has_news or self._has_news or self._bulletin.elapsed_s >= _LATEST_S:
            began_s = time.monotonic()
            self._write_bulletin()
            self.bulletin_s = time.monotonic() - began_s
            self._bulletin.restart()
            self._has_news = self._requests.has_news = False

    def _changes_now(self) -> tuple[int, int]:
        return self._service.ledger.database.changes, self._service.refusals.total()

    def _write_bulletin(self) -> None:
        ask, ledger = self._line.ask, self._service.ledger
        status, overview = ask(m.StatusRequest(pools=True)), ask(m.OverviewRequest())
        doubted = ledger.totals.devices.mismatches()
        satellites = sorted(name for kind, name in ledger.names if kind == "satellite")
        satellites.sort(key=lambda name: name not in doubted)
        books = [ask(m.BooksRequest(satellite=name)) for name in satellites[:_MOST_BOOKS]]
        is_current = self._changes == self._changes_now()
        self._publisher.publish(
            status=status,
            overview=overview,
            books=tuple(one for one in books if isinstance(one, m.Books)),
            held={name: runs_of(one.parts) for name, one in self._requests.held.by_id.items()},
        )
        if is_current:  # a bulletin's own stamp is no change to the books
            self._changes = self._changes_now()
