"""A key manager that serves ETSI GS QKD 014's `status` over mutual TLS, and holds no key."""

import contextlib
import json
import socket
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote

from satlock_core.wire.tls import mutual_tls

_SILENCE_S = 5.0


class KeyManager:
    """The key manager listens on loopback inside a `with` block. Its counts may be set at will.

    Any client with a certificate from `ca` is the master SAE, named by its common name.
    """

    def __init__(
        self,
        ca: str | Path,
        cert: str | Path,
        key: str | Path,
        slave_sae: str,
        *,
        stored_key_count: int = 0,
        max_key_count: int = 1000,
        key_size: int = 256,
        port: int = 0,
    ) -> None:
        self.slave_sae, self.key_size, self.port = slave_sae, key_size, port
        self.stored_key_count, self.max_key_count = stored_key_count, max_key_count
        self.requests: list[tuple[str, str]] = []
        """This lists each request's method and path, as they came."""
        self._tls = mutual_tls(Path(ca), Path(cert), Path(key), server=True)

    @property
    def url(self) -> str:
        return f"https://127.0.0.1:{self.port}"

    def __enter__(self) -> Self:
        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), self._serve)
        self.port = self._server.server_port
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._server.shutdown()
        self._server.server_close()

    def answer(self, call: BaseHTTPRequestHandler) -> None:
        match call.command, [unquote(part) for part in call.path.split("/")]:
            case "GET", ["", "api", "v1", "keys", slave, "status"] if slave == self.slave_sae:
                code, fields = HTTPStatus.OK, self.status(_common_name(call))
            case _:
                code = HTTPStatus.BAD_REQUEST
                fields = {"message": f"only the status of {self.slave_sae} is served"}
        body = json.dumps(fields).encode()
        call.send_response(code)
        call.send_header("Content-Type", "application/json")
        call.send_header("Content-Length", str(len(body)))
        call.end_headers()
        call.wfile.write(body)

    def status(self, master_sae: str) -> dict[str, object]:
        return {
            "source_KME_ID": "satlock-source",
            "target_KME_ID": "satlock-target",
            "master_SAE_ID": master_sae,
            "slave_SAE_ID": self.slave_sae,
            "key_size": self.key_size,
            "stored_key_count": self.stored_key_count,
            "max_key_count": self.max_key_count,
            "max_key_per_request": 1,
            "max_key_size": self.key_size,
            "min_key_size": self.key_size,
            "max_SAE_ID_count": 0,
        }

    def _serve(self, plain: socket.socket, client: Any, server: ThreadingHTTPServer) -> Any:
        """Shake hands in the connection's own thread, so that a silent client stalls no other."""
        plain.settimeout(_SILENCE_S)
        with contextlib.suppress(OSError), self._tls.wrap_socket(plain, server_side=True) as secure:
            _Call(self, secure, client, server)


class _Call(BaseHTTPRequestHandler):
    def __init__(self, manager: KeyManager, *connection: Any) -> None:
        self._manager = manager
        super().__init__(*connection)

    def parse_request(self) -> bool:
        """Note every request, and not only those whose method is answered."""
        if parsed := super().parse_request():
            self._manager.requests.append((self.command, self.path))
        return parsed

    def do_GET(self) -> None:
        self._manager.answer(self)

    do_POST = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing, since `requests` is the log."""


def _common_name(call: BaseHTTPRequestHandler) -> str:
    subject = dict(pair for part in call.connection.getpeercert()["subject"] for pair in part)
    return str(subject.get("commonName", ""))
