"""Runs of bits as the wire and the key files hold them, from the first byte's most significant."""

from collections.abc import Iterable

from satlock_core.wire.messages import Slice


def bytes_for(bits: int) -> int:
    """Return how many bytes hold this many bits."""
    return (bits + 7) // 8


def length_of(slices: Iterable[Slice]) -> int:
    """Return the number of bits in some slices."""
    return sum(one.bits for one in slices)


def span_of(one: Slice) -> tuple[int, int]:
    """Return the first bit of a slice, and the one after its last."""
    return one.offset_bits, one.offset_bits + one.bits


def cut(data: bytes, offset_bits: int, bits: int) -> int:
    """Return a run of bits as a number. Raise ValueError if the data ends before the run does."""
    end = offset_bits + bits
    if end > 8 * len(data):
        raise ValueError(
            f"bits {offset_bits} to {end} lie beyond the {8 * len(data)} that are held"
        )
    window = int.from_bytes(data[offset_bits // 8 : bytes_for(end)], "big")
    return (window >> -end % 8) & ((1 << bits) - 1)


def joined(runs: Iterable[tuple[int, int]]) -> bytes:
    """Return runs, each a number and its length in bits, end to end and padded with zeros."""
    value = length = 0
    for run, bits in runs:
        value, length = value << bits | run, length + bits
    return (value << -length % 8).to_bytes(bytes_for(length), "big")


def xor(one: bytes, other: bytes) -> bytes:
    """Return the XOR of two strings of bytes. Raise ValueError if their lengths differ."""
    if len(one) != len(other):
        raise ValueError(f"cannot XOR {len(one)} bytes with {len(other)}")
    return (int.from_bytes(one, "big") ^ int.from_bytes(other, "big")).to_bytes(len(one), "big")
