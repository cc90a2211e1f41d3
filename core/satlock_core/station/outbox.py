"""The folder in which a station puts a file for each delivery, once and whole."""

import hashlib
import os
from pathlib import Path

from satlock_core.files.system_names import system_name
from satlock_core.files.writing import sync_folder
from satlock_core.station.secret_files import make_folder, shred, write_secret

_NAME_BYTES = 200  # which leaves room for a number and a suffix in a file name of 255
_DIGEST_CHARACTERS = 32


def file_name(name: str) -> str:
    """Return a name as one part of a path, which no other name gives.

    A slash, a backslash, a percent sign, an unprintable character and a leading dot become %XX for
    each of their bytes. A name that is then too long is cut, and ends in %% and a digest.
    """
    escaped = "".join(
        "".join(f"%{byte:02X}" for byte in character.encode())
        if character in "/\\%" or not character.isprintable() or (place, character) == (0, ".")
        else character
        for place, character in enumerate(name)
    )
    if len(escaped.encode()) <= _NAME_BYTES:
        return system_name(escaped)
    start = escaped.encode()[: _NAME_BYTES - _DIGEST_CHARACTERS - 2].decode(errors="ignore")
    digest = hashlib.sha256(name.encode()).hexdigest()[:_DIGEST_CHARACTERS]
    return system_name(f"{start}%%{digest}")


def delivery_path(demand: str, satellite: str, number: int, suffix: str) -> Path:
    """Return where a delivery's file lies within its folder."""
    return Path(file_name(demand), f"{file_name(satellite)}-{number}{suffix}")


class Outbox:
    """A file is first a draft, and is published by a rename once its delivery is recorded.

    So after a kill, a recorded delivery whose draft is gone has been published.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._draft = folder, folder / ".draft"
        make_folder(folder)

    def draft(self, path: Path, data: bytes) -> None:
        """Write the draft of a file, and raise OSError if it could not then be published."""
        self._make_way(self._folder / path)
        write_secret(self._draft, [data])

    def publish(self, path: Path) -> None:
        """Give the draft its name, unless that has been done."""
        if self._draft.exists():
            target = self._folder / path
            self._make_way(target)
            self._draft.rename(target)
            sync_folder(target.parent)
            sync_folder(self._folder)

    def drop_draft(self) -> None:
        shred(self._draft)

    def _make_way(self, target: Path) -> None:
        make_folder(target.parent)
        if os.path.lexists(target):
            raise FileExistsError(f"{target} is in the way of a new delivery; take it away")
