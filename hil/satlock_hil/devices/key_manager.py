"""A key manager for tests, which serves ETSI GS QKD 014 over mutual TLS."""

import base64
import contextlib
import json
import socket
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, Self, TypeVar
from urllib.parse import parse_qsl, unquote, urlsplit

from pydantic import BaseModel, Field, ValidationError

from satlock_core.errors import InputError
from satlock_core.wire.tls import mutual_tls
from satlock_hil.devices.delivered_keys import DeliveredKeys

_SILENCE_S = 5.0
_KEYS_PER_REQUEST = 128
_BODY_BYTES = 65_536


class _Unserved(Exception):
    """A request gets an error in place of an answer."""

    def __init__(self, message: str, code: HTTPStatus = HTTPStatus.BAD_REQUEST) -> None:
        super().__init__(message)
        self.code = code


class _KeyRequest(BaseModel):
    number: int = Field(1, ge=1, le=_KEYS_PER_REQUEST)
    size: int | None = None
    additional_slave_SAE_IDs: list[str] = Field([], max_length=0)
    extension_mandatory: Any = None


class _KeyId(BaseModel):
    key_ID: str


class _KeyIds(BaseModel):
    key_IDs: list[_KeyId] = Field(min_length=1, max_length=_KEYS_PER_REQUEST)


_Request = TypeVar("_Request", bound=BaseModel)


class KeyManager:
    """The key manager listens on loopback inside a `with` block. Its counts may be set at will.

    Any client with a certificate from `ca` is the master SAE, named by its common name. Given
    one demand's folder of `deliveries`, it counts that key and serves it through `enc_keys`. Given
    `master_sae` too, it stands at the other site, and serves `dec_keys` to the slave SAE.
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
        deliveries: str | Path | None = None,
        master_sae: str | None = None,
    ) -> None:
        self.slave_sae, self.key_size, self.port = slave_sae, key_size, port
        self.stored_key_count, self.max_key_count = stored_key_count, max_key_count
        self.requests: list[tuple[str, str]] = []
        """This lists each request's method and path, as they came."""
        self._tls = mutual_tls(Path(ca), Path(cert), Path(key), server=True)
        self._deliveries = None if deliveries is None else Path(deliveries)
        self._master_sae, self._one_at_a_time = master_sae, threading.Lock()
        if self._deliveries:
            self._keys()  # a wrong folder or size is best refused now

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
        try:
            code, fields = HTTPStatus.OK, self._fields(call)
        except _Unserved as error:
            code, fields = error.code, {"message": str(error)}
        except (InputError, OSError) as error:
            code, fields = HTTPStatus.SERVICE_UNAVAILABLE, {"message": str(error)}
        body = json.dumps(fields).encode()
        call.send_response(code)
        call.send_header("Content-Type", "application/json")
        call.send_header("Content-Length", str(len(body)))
        call.end_headers()
        call.wfile.write(body)

    def status(self, master_sae: str) -> dict[str, object]:
        if self._deliveries:  # key for which there is no room waits in its files
            self.stored_key_count = min(len(self._keys().ids), self.max_key_count)
        return {
            "source_KME_ID": "satlock-source",
            "target_KME_ID": "satlock-target",
            "master_SAE_ID": master_sae,
            "slave_SAE_ID": self._other_sae,
            "key_size": self.key_size,
            "stored_key_count": self.stored_key_count,
            "max_key_count": self.max_key_count,
            "max_key_per_request": _KEYS_PER_REQUEST if self._deliveries else 1,
            "max_key_size": self.key_size,
            "min_key_size": self.key_size,
            "max_SAE_ID_count": 0,
        }

    @property
    def _other_sae(self) -> str:
        """The application at the other site, which each request's path must name."""
        return self._master_sae or self.slave_sae

    def _fields(self, call: BaseHTTPRequestHandler) -> dict[str, object]:
        url, caller = urlsplit(call.path), _common_name(call)
        body = _body(call)
        query: dict[str, object] = dict(parse_qsl(url.query, keep_blank_values=True))
        match call.command, [unquote(part) for part in url.path.split("/")]:
            case "GET", ["", "api", "v1", "keys", self._other_sae, "status"]:
                return self.status(caller)
            case _, ["", "api", "v1", "keys", self.slave_sae, "enc_keys"] if not self._master_sae:
                return self._new_keys(_parsed(_KeyRequest, body or query))
            case _, ["", "api", "v1", "keys", self._master_sae, "dec_keys"]:
                if caller != self.slave_sae:
                    raise _Unserved(f"only {self.slave_sae} may collect", HTTPStatus.UNAUTHORIZED)
                return self._named_keys(_parsed(_KeyIds, body or {"key_IDs": [query]}))
        drawing = " and dec_keys" if self._master_sae else " and enc_keys"
        served = "status" + drawing * bool(self._deliveries)
        raise _Unserved(f"this end serves only the {served} of {self._other_sae}")

    def _new_keys(self, request: _KeyRequest) -> dict[str, object]:
        if request.extension_mandatory:
            raise _Unserved("not all extension_mandatory parameters are supported")
        if request.size is not None and request.size % 8:
            raise _Unserved("size shall be a multiple of 8")
        if request.size not in (None, self.key_size):
            raise _Unserved(f"the only size of key is {self.key_size}")
        with self._one_at_a_time:
            keys = self._keys()
            if (left := len(keys.ids)) < request.number:
                raise _Unserved(f"only {left} keys are left", HTTPStatus.SERVICE_UNAVAILABLE)
            return _container(keys, keys.ids[: request.number])

    def _named_keys(self, request: _KeyIds) -> dict[str, object]:
        """Return all the keys that are asked for, or use up none."""
        ids = [one.key_ID.lower() for one in request.key_IDs]
        with self._one_at_a_time:
            keys = self._keys()
            if len(set(keys.ids).intersection(ids)) < len(ids):
                raise _Unserved("one or more keys specified are not found on KME")
            return _container(keys, ids)

    def _keys(self) -> DeliveredKeys:
        if not self._deliveries:
            raise _Unserved("this key manager has no folder of deliveries, and so no key")
        return DeliveredKeys(self._deliveries, self.key_size)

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


def _body(call: BaseHTTPRequestHandler) -> bytes:
    length = call.headers.get("Content-Length", "0")
    if not (length.isdecimal() and len(length) < 10 and int(length) <= _BODY_BYTES):
        raise _Unserved(f"Content-Length should be a number up to {_BODY_BYTES}")
    return call.rfile.read(int(length))


def _parsed(kind: type[_Request], given: bytes | dict[str, Any]) -> _Request:
    """Return a request from a body of JSON, or from the fields of a query."""
    try:
        if isinstance(given, bytes):
            return kind.model_validate_json(given, strict=True)
        return kind.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "body"
        raise _Unserved(f"the request's {place} is wrong: {first['msg']}") from None


def _container(keys: DeliveredKeys, ids: list[str]) -> dict[str, object]:
    taken = zip(ids, keys.take(ids), strict=True)
    return {"keys": [{"key_ID": one, "key": base64.b64encode(key).decode()} for one, key in taken]}
