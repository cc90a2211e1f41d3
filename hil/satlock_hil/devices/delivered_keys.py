"""A folder of delivered key files, cut into keys that two sites name alike without a word.

A key's ID follows from its file's name and its place in that file, and never from its bits or from
the order in which the files came. So the end of a file that fills no whole key is not served.
"""

import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from satlock_core.errors import InputError

_SERVED = ".served"  # holds an empty file for each key that has been given out


class _Place(NamedTuple):
    path: Path
    offset_bytes: int


class DeliveredKeys:
    """The keys of one size in one demand's folder, which need not exist before its first file."""

    def __init__(self, folder: Path, key_bits: int) -> None:
        if key_bits <= 0 or key_bits % 8:
            raise InputError(f"key_size is {key_bits}, and should be a multiple of 8 above 0")
        if not folder.parent.is_dir():
            raise InputError(f"{folder.parent}: is not a folder of deliveries")
        self._bytes, self._served = key_bits // 8, folder / _SERVED / str(key_bits)
        if others := set(self._served.parent.glob("*")) - {self._served}:
            raise InputError(
                f"{folder}: has served keys of {min(others).name} bits, so no other size can be cut"
            )
        served = {marker.name for marker in self._served.glob("*")}
        self._places = {
            key_id: _Place(path, offset)
            for path in sorted(folder.glob("*.key"))
            for offset in range(0, path.stat().st_size - self._bytes + 1, self._bytes)
            if (key_id := _key_id(path.name, offset, key_bits)) not in served
        }

    @property
    def ids(self) -> list[str]:
        """The IDs of the keys that have not been given out."""
        return list(self._places)

    def take(self, ids: Sequence[str]) -> list[bytes]:
        """Return these keys, which are then never given again, even by another process."""
        self._served.mkdir(parents=True, exist_ok=True)
        keys = []
        for key_id in ids:
            path, offset = self._places.pop(key_id)
            (self._served / key_id).touch(exist_ok=False)
            keys.append(path.read_bytes()[offset : offset + self._bytes])
        return keys


def _key_id(file_name: str, offset_bytes: int, key_bits: int) -> str:
    return str(uuid.uuid5(uuid.NAMESPACE_URL, f"satlock:{file_name!a}:{offset_bytes}:{key_bits}"))
