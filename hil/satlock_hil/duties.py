"""The rules by which both `conform` and a flight with real devices judge a device."""

from pathlib import Path

from satlock_core.files.system_names import system_name
from satlock_core.wire.bits import cut, joined, xor
from satlock_core.wire.messages import Side

LIMIT_SLOTS = 1.5  # the protocol's one slot, and a margin for the link


def parity_of_copies(folder: Path, sides: tuple[Side, Side]) -> bytes | None:
    """Return the XOR of two sides, from the blocks that a folder has as STATION/ORDER.key.

    It is None if any of them is missing, unreadable or too short.
    """

    def read(side: Side) -> bytes:
        runs = []
        for one in side.slices:
            data = (folder / system_name(side.station) / f"{one.order}.key").read_bytes()
            runs.append((cut(data, one.offset_bits, one.bits), one.bits))
        return joined(runs)

    try:
        return xor(*map(read, sides))
    except (OSError, ValueError):
        return None
