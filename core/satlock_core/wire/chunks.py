"""The size and the compression of an upload's chunks, fitted to the link."""

import math
import zlib

from satlock_core import limits
from satlock_core.wire.messages import Refused

_FIRST_BYTES, _FEWEST_BYTES = 1024, 128
_GROWTH = 4
_DICTIONARY_BYTES = 32 * 1024
_BEST_RATIO = 16


class ChunkSize:
    """The number of bytes that the link carries in `aim_s`, so that a cut loses little."""

    def __init__(self, aim_s: float) -> None:
        self.bytes = _FIRST_BYTES
        self._aim_s, self._round_trip_s = aim_s, math.inf

    def note_reply(self, sent_bytes: int, took_s: float) -> None:
        self._round_trip_s = min(self._round_trip_s, took_s)
        if sent_bytes:
            fits = sent_bytes * self._aim_s / max(took_s - self._round_trip_s, 1e-6)
            most = min(_GROWTH * self.bytes, limits.CHUNK_BYTES)
            self.bytes = max(_FEWEST_BYTES, min(int(fits), most))

    def note_loss(self) -> None:
        self.bytes = max(_FEWEST_BYTES, min(self.bytes // 2, _FIRST_BYTES))


def compress_chunk(data: bytes, offset: int, room: int) -> bytes | None:
    """Return what follows `offset` in at most `room` bytes, or None if that gains nothing.

    The bytes before `offset`, which both ends hold, are the dictionary. So small chunks compress
    nearly as well as one stream, and an upload can still resume anywhere.
    """
    span = min(_BEST_RATIO * room, limits.CHUNK_BYTES)
    before = data[max(0, offset - _DICTIONARY_BYTES) : offset]
    while span >= room:
        compressor, plain = zlib.compressobj(zdict=before), data[offset : offset + span]
        packed = compressor.compress(plain) + compressor.flush()
        if len(packed) <= room:
            return packed if len(packed) < len(plain) else None
        span = int(0.9 * len(plain) * room / len(packed))
    return None


def expand_chunk(packed: bytes, received: bytearray) -> bytes:
    """Return a compressed chunk's plain bytes, given those that were `received` before it."""
    expander = zlib.decompressobj(zdict=bytes(received[-_DICTIONARY_BYTES:]))
    try:
        plain = expander.decompress(packed, limits.CHUNK_BYTES + 1)
    except zlib.error as error:
        raise Refused("corrupt", f"the chunk cannot be decompressed ({error})") from None
    if not expander.eof or len(plain) > limits.CHUNK_BYTES:
        raise Refused("corrupt", "the compressed chunk is cut short, or holds too much")
    return plain
