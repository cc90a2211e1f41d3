"""Requests to an outside service, which are bounded and use no redirect, proxy or retry."""

import contextlib
import http.client
import socket
import tempfile
import threading
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl, quote, quote_plus, urlencode, urlsplit

from satlock_core.errors import InputError, SatlockError
from satlock_core.limits import DATA_FILE_BYTES, MIB

Query = dict[str, str]
_CONNECTIONS: dict[str, type[http.client.HTTPConnection]] = {
    "http": http.client.HTTPConnection,
    "https": http.client.HTTPSConnection,
}


class Reply(NamedTuple):
    status: int
    text: str


class Service:
    """An outside service. Messages name its host and never its URL, which may hold an API key."""

    def __init__(self, name: str, url: str, timeout_s: float) -> None:
        try:
            parts = urlsplit(url)
            self._connection = _CONNECTIONS[parts.scheme]
            self._host = (parts.hostname or "").encode("idna").decode()
            self._port = parts.port or self._connection.default_port
            usable = bool(self._host) and " " not in self._host and parts.username is None
        except (ValueError, KeyError):
            usable = False
        if not usable:
            raise InputError(f"the URL for {name} is not like https://HOST/PATH; correct it")
        self.name = f"{name} at {self._host}:{self._port}"
        self.query = dict(parse_qsl(parts.query))
        self._path, self._timeout_s = quote(parts.path or "/", safe="/%"), timeout_s

    def target(self, query: Query) -> str:
        """Return the path and query string to request, with the URL's own parameters."""
        return f"{self._path}?{urlencode(self.query | query, safe=',')}"

    def without_key(self, text: str) -> str:
        """Return the text with any API key masked."""
        for name, key in self.query.items():
            for spelling in (quote_plus(key, ","), key) if name.lower() == "apikey" else ():
                text = text.replace(spelling, "[API key]")
        return text

    def describe(self, reply: Reply) -> str:
        """Return the words that an error message uses for a reply that is of no use."""
        if 300 <= reply.status < 400:
            said = "a redirect, which is never followed; check the URL"
        else:
            words = " ".join(self.without_key(reply.text).split())[:200]
            said = "".join(filter(str.isprintable, words)) or "an empty reply"
        return f"{self.name} answered {reply.status}: {said}"

    def get(self, query: Query) -> Reply:
        """Return the reply to one request, whatever its status, or raise if none comes whole."""
        late = threading.Event()
        try:
            status, body = self._exchange(self.target(query), late)
        except (OSError, http.client.HTTPException) as error:
            if not late.is_set() and not isinstance(error, TimeoutError):
                # An HTTPException may quote the request, and so its key.
                cause = getattr(error, "strerror", None) or "its reply is broken or cut short"
                raise SatlockError(f"{self.name}: {cause}") from None
            late.set()
        if late.is_set():
            raise SatlockError(f"{self.name}: no whole reply within {self._timeout_s:g} s")
        if len(body) > DATA_FILE_BYTES:
            raise SatlockError(f"{self.name}: its reply exceeds {DATA_FILE_BYTES // MIB} MiB")
        return Reply(status, body.decode(errors="replace"))

    def _exchange(self, target: str, late: threading.Event) -> tuple[int, bytes]:
        connection = self._connection(self._host, self._port, timeout=self._timeout_s)
        with contextlib.closing(connection):
            connection.connect()
            # The socket's own timeout starts again with each byte, so it cannot end a slow reply.
            timer = threading.Timer(self._timeout_s, _cut, (connection.sock, late))
            timer.start()
            try:
                agent = {"User-Agent": f"satlock/{version('satlock')}"}
                connection.request("GET", target, headers=agent)
                with connection.getresponse() as response:
                    body = response.read(DATA_FILE_BYTES + 1)
                    if response.length and len(body) <= DATA_FILE_BYTES:
                        raise http.client.IncompleteRead(body)
                    return response.status, body
            finally:
                timer.cancel()


@contextlib.contextmanager
def as_temporary_file(text: str, service: Service) -> Iterator[Path]:
    """Yield a file that holds a reply. If a reader refuses it, the error blames the service."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "reply.json")
        path.write_bytes(text.encode())
        try:
            yield path
        except InputError as error:
            cause = service.without_key(str(error).replace(str(path), "the reply"))
            raise SatlockError(f"{service.name} sent what cannot be used ({cause})") from None


def _cut(line: socket.socket, late: threading.Event) -> None:
    """Shut a connection whose time is up, which wakes the thread that reads it."""
    late.set()
    with contextlib.suppress(OSError):
        line.shutdown(socket.SHUT_RDWR)
