"""A spool's files, against libsodium used directly, and against every kind of damage."""

import hashlib
import struct
import zlib

import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st
from nacl import bindings
from zmq.utils import z85

from satlock_core.spool.contents import Piece, Request, cut, join, unpack
from satlock_core.spool.sealing import Keyring, overhead_bytes
from satlock_core.wire.messages import Refused

PAIRS = [zmq.curve_keypair() for _ in range(3)]
BOARD, ALICE, BOB = (Keyring(secret) for _, secret in PAIRS)
SEALED = BOARD.seal(b"the status", [ALICE.public_key, BOB.public_key])


def with_checksum(data):
    return data + zlib.crc32(data).to_bytes(4, "big")


def reason(keyring, data, writers=(BOARD.public_key,)):
    with pytest.raises(Refused) as refused:
        keyring.open(data, writers)
    return refused.value.reason


def test_a_file_is_laid_out_as_the_manual_says_and_opens_with_curve_keys():
    assert BOARD.public_key == PAIRS[0][0].decode()
    head = struct.Struct(">7sBI32s24sH")
    magic, version, size, writer, nonce, readers = head.unpack_from(SEALED)
    assert (magic, version, size, readers) == (b"SATLOCK", 1, len(SEALED), 2)
    assert size == overhead_bytes(2) + len(b"the status")
    box, body = SEALED[head.size + 8 : head.size + 88], SEALED[head.size + 2 * 88 : -4]
    secret = bindings.crypto_box_open(box, nonce, writer, z85.decode(PAIRS[1][1]))
    assert secret[32:] == hashlib.blake2b(SEALED[: head.size] + body, digest_size=32).digest()
    assert bindings.crypto_secretbox_open(body, nonce, secret[:32]) == b"the status"
    assert b"status" not in SEALED


def test_every_truncation_and_every_changed_byte_is_refused():
    assert {reason(ALICE, SEALED[:end]) for end in range(len(SEALED))} == {"garbled"}
    bobs_box = range(70 + 88, 70 + 2 * 88)
    for at in range(len(SEALED) - 4):
        changed = SEALED[:at] + bytes([SEALED[at] ^ 1]) + SEALED[at + 1 :]
        assert reason(ALICE, changed) == "garbled"
        if at not in bobs_box:  # even with the checksum made right again
            reason(ALICE, with_checksum(changed[:-4]))


def test_padding_is_harmless_and_anything_else_after_the_end_is_not():
    assert ALICE.open(SEALED + bytes(100), [BOARD.public_key])[1] == b"the status"
    assert reason(ALICE, SEALED + b"x") == "garbled"


def test_one_reader_cannot_pass_off_other_content_to_another():
    nonce, start = SEALED[44:68], 70 + 2 * 88
    writer, own = z85.decode(BOARD.public_key), z85.decode(PAIRS[1][1])
    file_key = bindings.crypto_box_open(SEALED[78:158], nonce, writer, own)[:32]
    forged = SEALED[:start] + bindings.crypto_secretbox(b"all is ok!", nonce, file_key)
    assert reason(BOB, with_checksum(forged)) == "altered"


def test_a_file_opens_only_for_its_readers_and_from_a_known_writer():
    assert reason(BOB, BOARD.seal(b"", [ALICE.public_key])) == "misaddressed"
    assert reason(ALICE, SEALED, [BOB.public_key]) == "unlisted-key"
    later = with_checksum(SEALED[:7] + b"\2" + SEALED[8:-4])
    assert reason(ALICE, later) == "version"


@given(st.binary(max_size=300))
def test_any_bytes_are_refused_cleanly(data):
    reason(ALICE, data)
    reason(ALICE, with_checksum(b"SATLOCK\1" + (len(data) + 16).to_bytes(4, "big") + data))
    with pytest.raises(Refused):
        unpack(Request, data)


@given(st.integers(0, 5000), st.integers(100, 2000), st.integers(100, 2000), st.randoms())
def test_pieces_of_any_sizes_join_in_any_order_and_only_when_none_is_missing(size, one, other, rng):
    data = rng.randbytes(size)
    packed = cut(data, None, 2**61, one)
    assert max(map(len, packed)) <= one
    pieces = [unpack(Piece, piece) for piece in packed]
    rng.shuffle(pieces)
    assert join(pieces) == data
    assert join(pieces[1:]) is None
    assert join(pieces[1:] + [unpack(Piece, piece) for piece in cut(data, None, 1, other)]) == data
