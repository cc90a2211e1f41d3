"""A real daemon, and a client of version 1 of the protocol that shares no code with it."""

import contextlib
import subprocess
import sys
import zlib

import msgpack
import zmq

from compatibility.released import V1, assert_keeps

REPLY_TYPES = {"ack", "command", "pair", "ping", "receipt", "refusal", "status", "upload-state"}
REQUEST_TYPES = {"chunk", "heartbeat", "paired", "ping", "report", "sky", "status-request", "tick"}
_LAST = {"type": "ping", "token": 2**40}


def encode(fields):
    body = msgpack.packb({"version": 1, **fields})
    return body + zlib.crc32(body).to_bytes(4, "big")


def decode(frame):
    assert zlib.crc32(frame[:-4]).to_bytes(4, "big") == frame[-4:]
    return msgpack.unpackb(frame[:-4])


@contextlib.contextmanager
def daemon(state, *flags):
    """Yields the address of a controller on the bench's clock."""
    command = [sys.executable, "-m", "satlock", "controller", "--listen", "tcp://127.0.0.1:*"]
    command += ["--clock", "bench", "--state", state, *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            line = process.stdout.readline()
            assert line.startswith("Listening on "), "the controller did not start"
            yield line.split()[-1]
        finally:
            process.terminate()


@contextlib.contextmanager
def connect(address):
    """Yields a function from a request's frame to the frames that answer it."""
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


def recording(name):
    """Each request's frame, with the frames that the released controller sent back."""
    return msgpack.unpackb((V1 / name).read_bytes())


def assert_answers_as_recorded(ask, name, corrected=None):
    """`corrected` has, by request, the fields of its first answer that the release got wrong."""
    for number, (request, released) in enumerate(recording(name)):
        replies = [reply for reply in map(decode, ask(request)) if reply["type"] in REPLY_TYPES]
        expected = list(map(decode, released))
        expected[0] |= (corrected or {}).get(number, {})
        assert_keeps(expected, replies, f"the answer to request {number}")
