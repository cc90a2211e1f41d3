"""Today's daemon, and both ends of version 1 of the protocol in code that it does not share."""

import contextlib
import gzip
import subprocess
import sys
import threading
import urllib.request
import zlib

import msgpack
import zmq

from compatibility.released import V1, V2, assert_keeps

REPLY_TYPES = {
    V1: {"ack", "command", "pair", "ping", "receipt", "refusal", "status", "upload-state"}
}
REPLY_TYPES[V2] = REPLY_TYPES[V1] | {"claim", "done", "ledger-page", "overview", "timeline"}
REQUEST_TYPES = {
    V1: {"chunk", "heartbeat", "paired", "ping", "report", "sky", "status-request", "tick"}
}
REQUEST_TYPES[V2] = REQUEST_TYPES[V1] | {
    "acknowledge", "cancel", "grant", "ledger-request", "outage", "overview-request", "ruling", "stock",
}  # fmt: skip
_LAST = {"type": "ping", "token": 2**40}


def encode(fields):
    body = msgpack.packb({"version": 1, **fields})
    return body + zlib.crc32(body).to_bytes(4, "big")


def decode(frame):
    assert zlib.crc32(frame[:-4]).to_bytes(4, "big") == frame[-4:]
    return msgpack.unpackb(frame[:-4])


@contextlib.contextmanager
def _serving(opening, *arguments):
    """Run a command that serves until it is stopped, and yield the address that it prints."""
    command = [sys.executable, "-m", "satlock", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            line = process.stdout.readline()
            assert line.startswith(opening), f"the {arguments[0]} did not start"
            yield line.split()[-1]
        finally:
            process.terminate()


def daemon(state, *flags):
    """Return a context that runs a controller on the bench's clock, and yields its address."""
    place = "--listen", "tcp://127.0.0.1:*", "--state", state
    return _serving("Listening on ", "controller", *place, "--clock", "bench", *flags)


@contextlib.contextmanager
def console(controller):
    """Run a console, and yield a function from a route to the text that it serves."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    flags = "--to", controller, "--listen", "127.0.0.1:0"
    with _serving("The console is at ", "console", *flags) as url:

        def get(route):
            with opener.open(url.rstrip("/") + route, timeout=60) as reply:
                return reply.read().decode()

        yield get


def metrics(text):
    """Return each sample of a page of Prometheus metrics, by its name and labels."""
    samples = (line.rpartition(" ") for line in text.splitlines() if not line.startswith("#"))
    return {name: float(value) for name, _, value in samples}


@contextlib.contextmanager
def connect(address):
    """Yield a function from a request's frame to the frames that answer it."""
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        socket.connect(address)

        def ask(frame):
            while True:
                socket.send(frame)
                socket.send(encode(_LAST))
                replies = []
                while not decode(reply := socket.recv()).items() >= _LAST.items():
                    replies.append(reply)
                # How long an upload stays in validation is a matter of timing.
                if all(decode(reply).get("state") != "validating" for reply in replies):
                    return replies

        yield ask


def recording(release, name):
    """Return each request's frame, with the frames that the released controller sent back."""
    path = release / f"{name}.exchange"
    if path.exists():
        return msgpack.unpackb(path.read_bytes())
    return msgpack.unpackb(gzip.decompress((release / f"{name}.exchange.gz").read_bytes()))


def last_answers(release, name):
    """Return, by type of request, the frames that last answered one without refusing it."""
    return {
        decode(request)["type"]: replies
        for request, replies in recording(release, name)
        if decode(replies[0])["type"] != "refusal"
    }


@contextlib.contextmanager
def released_controller(release, name):
    """Stand in for a released controller with its recorded frames, and yield the address."""
    answers, stop = last_answers(release, name), threading.Event()
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.linger = 0
        port = socket.bind_to_random_port("tcp://127.0.0.1")

        def serve():
            while not stop.is_set():
                if socket.poll(20):
                    route, frame = socket.recv_multipart()
                    kind = decode(frame)["type"]
                    for reply in [frame] if kind == "ping" else answers[kind]:
                        socket.send_multipart([route, reply])

        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield f"tcp://127.0.0.1:{port}"
        finally:
            stop.set()
            thread.join()


def assert_answers_as_recorded(ask, release, name, corrected=None, mended=None):
    """Send a recording's requests byte for byte, and check that the answers keep every field.

    `corrected` has, by request, the fields of its first answer that the release got wrong.
    `mended` has, by request, a function from its released answers to the right ones.
    """
    for number, (request, released) in enumerate(recording(release, name)):
        expected, replies = (list(map(_comparable, side)) for side in (released, ask(request)))
        expected[0] |= (corrected or {}).get(number, {})
        expected = (mended or {}).get(number, list)(expected)
        assert_keeps(expected, replies, f"the answer to request {number}")


def _comparable(frame):
    """Return a message's fields. A ledger's rows become maps, so that a table may gain columns."""
    fields = decode(frame)
    if fields["type"] == "ledger-page":
        columns = fields["columns"]
        fields["rows"] = [dict(zip(columns, row, strict=True)) for row in fields["rows"]]
        fields["columns"] = dict.fromkeys(columns)
    return fields
