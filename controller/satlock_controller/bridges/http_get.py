"""One GET from a device, with a bound on its time and on its size."""

import contextlib
import http.client
import socket
import threading
from collections.abc import Iterator

_LONGEST_REPLY_BYTES = 65_536


class BadReply(Exception):
    """A reply was an error, too long or too slow."""


class ErrorStatus(BadReply):
    """A reply had an HTTP status other than 200. Its body may say why."""

    def __init__(self, status: int, body: bytes) -> None:
        super().__init__(f"the reply has HTTP status {status}")
        self.body = body


def get(connection: http.client.HTTPConnection, path: str, reply_s: float) -> bytes:
    """Return the body of a reply. A connection that fails raises what `http.client` does."""
    with contextlib.closing(connection):
        connection.connect()
        with _deadline(connection.sock, reply_s):
            connection.request("GET", path, headers={"Accept": "application/json"})
            with connection.getresponse() as response:
                body = response.read(_LONGEST_REPLY_BYTES + 1)
    if response.status != http.client.OK:
        raise ErrorStatus(response.status, body)
    if len(body) > _LONGEST_REPLY_BYTES:
        raise BadReply(f"the reply is longer than {_LONGEST_REPLY_BYTES:,} bytes")
    return body


@contextlib.contextmanager
def _deadline(connection: socket.socket, reply_s: float) -> Iterator[None]:
    """Cut the connection and raise BadReply if the block takes longer than `reply_s`.

    A socket's timeout starts again with every byte, so it does not bound a slow reply.
    """
    late = threading.Event()

    def cut() -> None:
        late.set()
        with contextlib.suppress(OSError):
            plain.shutdown(socket.SHUT_RDWR)

    with socket.fromfd(connection.fileno(), connection.family, connection.type) as plain:
        timer = threading.Timer(reply_s, cut)
        timer.start()
        try:
            yield
        except TimeoutError:
            late.set()
        finally:
            timer.cancel()
            timer.join()
            if late.is_set():
                raise BadReply(f"the reply took more than {reply_s:g} s")
