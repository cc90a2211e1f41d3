"""The record of what each service last answered, and of whether it may be asked again."""

import contextlib
import fcntl
import hashlib
import time
from collections.abc import Iterator
from pathlib import Path

from satlock.fetching.service import Query, Service
from satlock_core.errors import SatlockError
from satlock_core.files.writing import write_whole


class Cache:
    """A folder of replies and refusals. A file's time of change is when its service was asked."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the cache against other fetches, since Open-Meteo allows one request at a time."""
        self._folder.mkdir(parents=True, exist_ok=True)
        with (self._folder / "fetch.lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def reply(self, service: Service, query: Query, max_age_s: float) -> str | None:
        """Return the kept reply to a query, or None if there is none that is fresh enough."""
        return _read(self._reply_file(service, query), max_age_s)

    def keep(self, service: Service, query: Query, text: str) -> None:
        write_whole(self._reply_file(service, query), text.encode())

    def stop(self, service: Service, reason: str) -> None:
        """Record a refusal, so that the service is not asked again."""
        write_whole(self._file(service.name, "stop"), reason.encode())

    def resume(self, service: Service) -> None:
        self._file(service.name, "stop").unlink(missing_ok=True)

    def require_not_stopped(self, service: Service, stop_s: float, advice: str) -> None:
        """Raise SatlockError, with the advice, if the service refused within the last `stop_s`."""
        if reason := _read(self._file(service.name, "stop"), stop_s):
            raise SatlockError(f"not asking again, since earlier {reason}; {advice}")

    def _reply_file(self, service: Service, query: Query) -> Path:
        return self._file(service.name + service.target(query), "reply")

    def _file(self, key: str, suffix: str) -> Path:
        return self._folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.{suffix}"


def _read(path: Path, max_age_s: float) -> str | None:
    # A file from the far future, left by a wrong clock, must not stay fresh until then.
    if path.is_file() and abs(time.time() - path.stat().st_mtime) <= max_age_s:
        return path.read_bytes().decode(errors="replace")
    return None
