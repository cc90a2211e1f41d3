"""The console's web server. It answers from the latest snapshots, and never asks a controller."""

import contextlib
import ipaddress
import json
import socket
import threading
from collections.abc import Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from satlock.console import metrics, view
from satlock.console.poller import TIMEOUT_S, Poller, without_repeats
from satlock_core.errors import InputError
from satlock_core.spool.ground import GroundSpool
from satlock_core.wire.addresses import SPOOL, Addresses, split_addresses
from satlock_core.wire.client import Connection, Wire
from satlock_core.wire.keys import read_credentials

_STATIC = {
    "/": ("index.html", "text/html; charset=utf-8"),
    "/console.css": ("console.css", "text/css"),
    "/console.js": ("console.js", "text/javascript"),
}
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:"


@contextlib.contextmanager
def serving(to: Addresses, listen: str, key: str | Path | None = None) -> Iterator[str]:
    """Watch the controllers at `to`, each on a thread of its own, and yield the page's URL."""
    credentials, stop = read_credentials(key), threading.Event()
    with contextlib.ExitStack() as stack:

        def wire_to(address: str) -> Wire:
            if address.startswith(SPOOL):
                return GroundSpool(address, credentials)
            return stack.enter_context(Connection(address, credentials, TIMEOUT_S))

        pollers = [Poller(wire_to(address), address) for address in split_addresses(to)]
        server = stack.enter_context(_Server(listen, pollers))
        threads = [threading.Thread(target=poller.run, args=(stop,)) for poller in pollers]
        threads.append(threading.Thread(target=server.serve_forever, args=(0.1,)))
        for thread in threads:
            thread.start()
        try:
            yield f"http://{listen.rpartition(':')[0]}:{server.server_address[1]}/"
        finally:
            stop.set()
            server.shutdown()
            for thread in threads:
                thread.join()


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


class _Server(ThreadingHTTPServer):
    def __init__(self, listen: str, pollers: list[Poller]) -> None:
        host, _, port = listen.rpartition(":")
        if not (host and port.isdecimal() and int(port) < 2**16):
            raise InputError(f"--listen takes HOST:PORT, like 127.0.0.1:8080, not {listen!r}")
        self.pollers, self.local = pollers, _is_loopback(host)
        self.address_family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
        try:
            super().__init__((host.strip("[]"), int(port)), _Handler)
        except OSError as error:
            raise InputError(f"cannot listen on {listen}: {error.strerror}") from None


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        snapshots = without_repeats(poller.latest for poller in self.server.pollers)
        host = self.headers.get("Host", "localhost")
        # Another site could otherwise read the page, by pointing its own name at loopback.
        if self.server.local and not (_is_loopback(host) or _is_loopback(host.rpartition(":")[0])):
            self.send_error(HTTPStatus.FORBIDDEN, "Ask for this console as localhost")
        elif path == "/metrics":
            self._send(metrics.exposition(*snapshots).encode(), metrics.CONTENT_TYPE)
        elif path == "/view":
            state = {
                "html": view.render(*snapshots),
                "age_s": min((one.age_s for one in snapshots if one.status), default=None),
                "stale": all(one.trouble for one in snapshots),
            }
            self._send(json.dumps(state).encode(), "application/json")
        elif path in _STATIC:
            name, content_type = _STATIC[path]
            self._send((Path(__file__).parent / "static" / name).read_bytes(), content_type)
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _send(self, body: bytes, content_type: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        with contextlib.suppress(ConnectionError):  # the browser has gone
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        """Log nothing, since each browser asks twice a second."""
