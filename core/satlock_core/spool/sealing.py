"""Sealing a file so that only its readers can open it, and each knows who wrote it.

It uses libsodium's boxes, with the same keys as CURVE. The content is encrypted once, under a key
of its own. Each reader gets a box with that key and a digest of the rest, so no reader can pass off
other content to another.
"""

import struct
import zlib
from collections.abc import Container, Sequence

from nacl.exceptions import CryptoError
from nacl.hashlib import blake2b
from nacl.public import Box, PrivateKey, PublicKey
from nacl.secret import SecretBox
from nacl.utils import random
from zmq.utils import z85

from satlock_core.wire.messages import Refused

FORMAT = 1
_MAGIC = b"SATLOCK"
_HEAD = struct.Struct(">7sBI32s24sH")  # magic, format, file's size, writer, nonce, readers
_TAG_BYTES, _DIGEST_BYTES, _CRC_BYTES = 8, 32, 4
_BOX_BYTES = SecretBox.KEY_SIZE + _DIGEST_BYTES + SecretBox.MACBYTES
_HOLE = bytes(32)  # which no sealed file has
_PADDING = b"\x00\x1a\xff"
_READER_BYTES = _TAG_BYTES + _BOX_BYTES


def overhead_bytes(readers: int) -> int:
    """Return how much longer than its content a file for this many readers is."""
    return _HEAD.size + readers * _READER_BYTES + SecretBox.MACBYTES + _CRC_BYTES


def tag_of(public_key: str) -> bytes:
    """Return the few bytes that stand for a key among a file's readers."""
    return _raw(public_key)[:_TAG_BYTES]


def is_unfinished(data: bytes) -> bool:
    """Return whether a file may still be being written: it is short, or has an unfilled hole."""
    if len(data) < _HEAD.size:
        return _MAGIC.startswith(data[: len(_MAGIC)])
    magic, _, size, *_ = _HEAD.unpack_from(data)
    if magic != _MAGIC:
        return data.startswith(_HOLE)
    return bool(len(data) < size or _HOLE in data[:size])


class Keyring:
    """One party's secret key, with which it seals and opens files. Keys are in Z85."""

    def __init__(self, secret_key: bytes) -> None:
        self._secret = PrivateKey(_raw(secret_key.decode()))
        self.public_key: str = z85.encode(bytes(self._secret.public_key)).decode()
        self._boxes: dict[str, Box] = {}

    def seal(self, content: bytes, readers: Sequence[str]) -> bytes:
        file_key, nonce = random(SecretBox.KEY_SIZE), random(Box.NONCE_SIZE)
        size = len(content) + overhead_bytes(len(readers))
        head = _HEAD.pack(_MAGIC, FORMAT, size, _raw(self.public_key), nonce, len(readers))
        body = SecretBox(file_key).encrypt(content, nonce).ciphertext
        secret = file_key + _digest(head + body)
        boxes = (tag_of(one) + self._box(one).encrypt(secret, nonce).ciphertext for one in readers)
        data = b"".join([head, *boxes, body])
        return data + _checksum(data)

    def open(self, data: bytes, writers: Container[str]) -> tuple[str, bytes]:
        """Return a file's writer and its content. Nothing but Refused is raised."""
        if is_unfinished(data):
            raise Refused("garbled", "the file is cut short")
        if not data.startswith(_MAGIC):
            raise Refused("garbled", "it is not a spool's file")
        _, version, size, raw_writer, nonce, readers = _HEAD.unpack_from(data)
        # A carrier may pad a file to a whole number of its blocks.
        sealed = data[: size - _CRC_BYTES]
        if size < overhead_bytes(readers) or data[len(sealed) : size] != _checksum(sealed):
            raise Refused("garbled", "the file's checksum fails")
        if data[size:].strip(_PADDING):
            raise Refused("garbled", "something follows the file's end")
        if version != FORMAT:
            raise Refused("version", f"the file has format {version}, and this end reads {FORMAT}")
        if (writer := z85.encode(raw_writer).decode()) not in writers:
            raise Refused("unlisted-key", "the file was written with a key that is not known here")
        body_start, own = _HEAD.size + readers * _READER_BYTES, tag_of(self.public_key)
        starts = range(_HEAD.size, body_start, _READER_BYTES)
        start = next((at for at in starts if sealed.startswith(own, at)), None)
        if start is None:
            raise Refused("misaddressed", "the file was not sealed for this key")
        box, body = sealed[start + _TAG_BYTES : start + _READER_BYTES], sealed[body_start:]
        try:
            secret = self._box(writer).decrypt(box, nonce)
            if secret[SecretBox.KEY_SIZE :] == _digest(sealed[: _HEAD.size] + body):
                return writer, SecretBox(secret[: SecretBox.KEY_SIZE]).decrypt(body, nonce)
        except CryptoError:
            pass
        raise Refused("altered", "the file is not as the holder of its key wrote it")

    def _box(self, public_key: str) -> Box:
        if public_key not in self._boxes:
            self._boxes[public_key] = Box(self._secret, PublicKey(_raw(public_key)))
        return self._boxes[public_key]


def _raw(key: str) -> bytes:
    return z85.decode(key)


def _digest(data: bytes) -> bytes:
    return blake2b(data, digest_size=_DIGEST_BYTES).digest()


def _checksum(data: bytes) -> bytes:
    """Return the CRC-32, by which an accident is told from an alteration."""
    return zlib.crc32(data).to_bytes(_CRC_BYTES, "big")
