"""The bridge that reads a key manager's stock. Its only request is ETSI GS QKD 014's `status`."""

import contextlib
import http.client
import json
import logging
import re
import ssl
import threading
from urllib.parse import quote, urlsplit

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from satlock_controller.bridges.change_log import ChangeLog
from satlock_controller.bridges.http_get import BadReply, ErrorStatus, get
from satlock_core.errors import InputError
from satlock_core.wire.client import NoAnswer, Wire, request
from satlock_core.wire.messages import Ack, Count, Refused, StockReading

_REPLY_S = 5.0
_MESSAGE_CHARACTERS = 200
_LIKE_KEY = re.compile(r"[\w+/-]{16,}=*|[\w+/-]{6,}=+")  # in base64 or hexadecimal
_HOST_NAME = re.compile(r"(?=.{1,253}$)[\w:-]{1,63}(\.[\w-]{1,63})*", re.ASCII)


class BadStatus(Exception):
    """The key manager gave an error, nothing in time, or no well-formed figure."""


class _Status(BaseModel):
    model_config = ConfigDict(strict=True)

    slave_SAE_ID: str | int
    """The other application's id, which some key managers give as a number."""
    key_size: Count = Field(gt=0)
    stored_key_count: Count
    max_key_count: Count


class _NamedConnection(http.client.HTTPConnection):
    """A TLS connection to an address, whose certificate must bear a name that may be another."""

    default_port = http.client.HTTPS_PORT

    def __init__(self, host: str, port: int, tls: ssl.SSLContext, name: str) -> None:
        super().__init__(host, port, timeout=_REPLY_S)
        self._tls, self._name = tls, name

    def connect(self) -> None:
        super().connect()
        self.sock = self._tls.wrap_socket(self.sock, server_hostname=self._name)


class KeyManagerClient:
    """A client that asks one key manager about one pair of applications.

    `http.client` knows neither proxies nor redirects, so only this address is ever reached.
    """

    def __init__(
        self, url: str, slave_sae: str, tls: ssl.SSLContext, server_name: str | None = None
    ) -> None:
        if server_name is not None and not _HOST_NAME.fullmatch(server_name):
            raise InputError(f"--server-name {server_name!r:.80} should look like kme.example.org")
        try:
            parts = urlsplit(url)
            root = parts.path.rstrip("/") in ("", "/api/v1", "/api/v1/keys")
            extra = "@" in parts.netloc or parts.query or parts.fragment or not url.isascii()
            if parts.scheme != "https" or not parts.hostname or not root or extra:
                raise ValueError(url)
            port = http.client.HTTPS_PORT if parts.port is None else parts.port
            self._http = _NamedConnection(parts.hostname, port, tls, server_name or parts.hostname)
        except (ValueError, http.client.InvalidURL):
            raise InputError("--url should look like https://127.0.0.1:8443") from None
        # Quoting is not enough for these, since some servers unquote a path before they route it.
        if not slave_sae.strip(".") or set(slave_sae) & set("/\\") or not slave_sae.isprintable():
            raise InputError(
                f"--slave-sae {slave_sae!r} could change the request's path; "
                "it must be printable, hold no slash, and not be only dots"
            )
        self._slave_sae = slave_sae
        self._path = f"/api/v1/keys/{quote(slave_sae, safe='')}/status"

    def stock(self, demand: str) -> StockReading:
        """Return the key manager's figure. The controller judges whether it can be believed."""
        try:
            fields = json.loads(self._get())
        except (ValueError, RecursionError):
            raise BadStatus("the reply is not JSON") from None
        if not isinstance(fields, dict):
            raise BadStatus("the reply is not a JSON object")
        try:
            status = _Status.model_validate(fields)
            if str(status.slave_SAE_ID) != self._slave_sae:
                raise BadStatus(f"the reply is for another slave SAE, {status.slave_SAE_ID!r:.60}")
            return StockReading(
                demand=demand,
                bits=status.stored_key_count * status.key_size,
                capacity_bits=status.max_key_count * status.key_size,
            )
        except ValidationError as error:
            # Without the value, which may differ at every poll while the cause stays the same.
            first = error.errors()[0]
            raise BadStatus(f"the reply's {first['loc'][0]} is wrong: {first['msg']}") from None

    def _get(self) -> bytes:
        try:
            return get(self._http, self._path, _REPLY_S)
        except ErrorStatus as error:
            raise BadStatus(f"{error}{_explanation(error.body)}") from None
        except BadReply as error:
            raise BadStatus(str(error)) from None
        except ssl.SSLCertVerificationError as error:
            raise BadStatus(
                f"the key manager's certificate is refused ({error.verify_message}); "
                "check --ca, and that it names --server-name, or else the host in --url"
            ) from None
        except (ssl.SSLError, ConnectionResetError, BrokenPipeError):
            raise BadStatus(
                "the key manager broke off; check that it speaks TLS and accepts --cert"
            ) from None
        except (OSError, http.client.HTTPException, ValueError) as error:
            raise BadStatus(f"the key manager cannot be read ({error!r:.100})") from None


def _explanation(body: bytes) -> str:
    """Return the `message` of an ETSI 014 error as a clause, without anything that could be key."""
    with contextlib.suppress(ValueError, RecursionError):
        match json.loads(body):
            case {"message": str(message)} if message:
                return f", and says {_LIKE_KEY.sub('[hidden]', message)!r:.{_MESSAGE_CHARACTERS}}"
    return ""


def bridge_key_manager(
    manager: KeyManagerClient, demand: str, wire: Wire, poll_s: float, stop: threading.Event
) -> None:
    """Report the stock at every poll, until `stop` is set.

    A failure sends nothing, so the controller's own estimate stands.
    """
    device, controller = ChangeLog(), ChangeLog()
    while not stop.is_set():
        try:
            reading = manager.stock(demand)
            device.note(f"the key manager gives the stock of {demand}")
            request(wire, reading, Ack)
            controller.note("the controller takes the readings")
        except BadStatus as error:
            device.note(f"{demand} has no reading: {error}", logging.WARNING)
        except (NoAnswer, Refused) as error:
            controller.note(f"{demand}: {error}", logging.WARNING)
        stop.wait(poll_s)
