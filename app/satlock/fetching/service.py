"""Requests to an outside service, which are bounded and use no redirect or retry."""

import contextlib
import http.client
import re
import socket
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl, quote, quote_plus, urlencode, urlsplit

from satlock.fetching.proxy import Proxy, proxy_for
from satlock_core.errors import InputError, SatlockError
from satlock_core.limits import DATA_FILE_BYTES, MIB

Query = dict[str, str]
_CONNECTIONS: dict[str, type[http.client.HTTPConnection]] = {
    "http": http.client.HTTPConnection,
    "https": http.client.HTTPSConnection,
}
_MOST_TIMEOUTS = 2  # waiting for a dead service once for each file would hold up the next plan


class Reply(NamedTuple):
    status: int
    text: str


class Service:
    """An outside service. Messages name its host and never its URL, which may hold an API key."""

    def __init__(self, name: str, url: str, timeout_s: float) -> None:
        try:
            parts = urlsplit(url)
            default_port = _CONNECTIONS[parts.scheme].default_port
            self._host = (parts.hostname or "").encode("idna").decode()
            self._port = parts.port or default_port
            usable = bool(self._host) and " " not in self._host and parts.username is None
        except (ValueError, KeyError):
            usable = False
        if not usable:
            raise InputError(f"the URL for {name} is not like https://HOST/PATH; correct it")
        self.name = f"{name} at {self._host}:{self._port}"
        host = f"[{self._host}]" if ":" in self._host else self._host
        self._scheme, self._authority = parts.scheme, f"{host}:{self._port}"
        self._timeouts = 0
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
        return f"{self.sender()} answered {reply.status}: {said}"

    def sender(self) -> str:
        """Return who a reply is from. Without TLS, a proxy's own looks like the service's."""
        if self._scheme == "http" and (proxy := proxy_for(self._scheme, self._authority)):
            return f"{self.name}, or the proxy {proxy.host}:{proxy.port} on the way to it,"
        return self.name

    def get(self, query: Query) -> Reply:
        """Return the reply to one request, whatever its status, or raise if none comes whole."""
        proxy = proxy_for(self._scheme, self._authority)
        name = f"{self.name}, through the proxy {proxy.host}:{proxy.port}" if proxy else self.name
        if self._timeouts >= _MOST_TIMEOUTS:
            raise SatlockError(f"{name}: not asked, after {_MOST_TIMEOUTS} timeouts in a row")
        late = threading.Event()
        try:
            status, body = self._exchange(self.target(query), proxy, late)
        except (OSError, http.client.HTTPException) as error:
            if not late.is_set() and not isinstance(error, TimeoutError):
                raise SatlockError(f"{name}: {_cause(error)}") from None
            late.set()
        self._timeouts = self._timeouts + 1 if late.is_set() else 0
        if late.is_set():
            raise SatlockError(f"{name}: no whole reply within {self._timeout_s:g} s")
        if proxy and status == http.client.PROXY_AUTHENTICATION_REQUIRED:
            raise SatlockError(f"{name}: the proxy answered {status}")
        if len(body) > DATA_FILE_BYTES:
            raise SatlockError(f"{name}: its reply exceeds {DATA_FILE_BYTES // MIB} MiB")
        return Reply(status, body.decode(errors="replace"))

    def _exchange(
        self, target: str, proxy: Proxy | None, late: threading.Event
    ) -> tuple[int, bytes]:
        headers = {"User-Agent": f"satlock/{version('satlock')}"}
        peer = (proxy.host, proxy.port) if proxy else (self._host, self._port)
        connection = _CONNECTIONS[self._scheme](*peer, timeout=self._timeout_s)
        if proxy and self._scheme == "https":
            connection.set_tunnel(self._host, self._port, proxy.headers | {"Host": self._authority})
        elif proxy:
            target, headers = f"http://{self._authority}{target}", headers | proxy.headers
        with contextlib.closing(connection):
            with self._deadline(lambda: connection.sock, late):
                connection.connect()
            line = connection.sock  # the connection forgets it when the reply is its last
            with self._deadline(lambda: line, late):
                connection.request("GET", target, headers=headers)
                with connection.getresponse() as response:
                    body = response.read(DATA_FILE_BYTES + 1)
                    if response.length and len(body) <= DATA_FILE_BYTES:
                        raise http.client.IncompleteRead(body)
                    return response.status, body

    @contextlib.contextmanager
    def _deadline(
        self, line: Callable[[], socket.socket | None], late: threading.Event
    ) -> Iterator[None]:
        """Shut a connection once its time is up, which wakes the thread that reads it.

        The socket's own timeout starts again with each byte, so it cannot end a slow reply.
        """

        def cut() -> None:
            if opened := line():
                late.set()
                with contextlib.suppress(OSError):
                    opened.shutdown(socket.SHUT_RDWR)

        timer = threading.Timer(self._timeout_s, cut)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()


@contextlib.contextmanager
def as_temporary_file(text: str, service: Service, meant_for: Path) -> Iterator[Path]:
    """Yield a file that holds a reply.

    If a reader refuses it, the error blames the service. Warnings name the file it is meant for.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "reply.json")
        path.write_bytes(text.encode())
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                yield path
        except InputError as error:
            cause = service.without_key(str(error).replace(str(path), "the reply"))
            raise SatlockError(f"{service.sender()} sent what cannot be used ({cause})") from None
    for warning in caught:
        words = str(warning.message).replace(str(path), str(meant_for))
        warnings.warn(words, warning.category, stacklevel=1)


def _cause(error: Exception) -> str:
    """Return why a request failed. An HTTPException is not quoted, as it may hold the API key."""
    if refusal := re.match(r"Tunnel connection failed: (\d+)", str(error)):
        return f"the proxy answered {refusal[1]}"
    return getattr(error, "strerror", None) or "its reply is broken or cut short"
