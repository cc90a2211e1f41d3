"""Reading users' files within a size limit."""

import codecs
import os
import warnings
from pathlib import Path

from satlock_core.errors import InputError, SatlockWarning
from satlock_core.files.failures import error_for
from satlock_core.files.protection import note_input
from satlock_core.limits import MIB

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def resolve(written: str, folder: Path) -> Path:
    """Return the path that a file in `folder` means, even if it was written on Windows."""
    path = folder / os.path.expanduser(written.replace("\\", "/").replace("\0", ""))  # noqa: PTH111
    note_input(path)  # even if this command has no need to read it
    return path


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    note_input(path)
    try:
        with path.open("rb") as file:
            data = file.read(limit_bytes + 1)
    except OSError as error:
        words = f"{path}: cannot be read ({error.strerror}); check the path"
        raise error_for(error, words) from None
    if len(data) > limit_bytes:
        raise InputError(
            f"{path}: larger than the limit of {limit_bytes // MIB} MiB; "
            "cut it down to the satellites, stations and dates that you need"
        )
    return data


def read_text(path: Path, limit_bytes: int) -> str:
    """Return the text of a file, however it was saved, with plain newlines and spaces."""
    return text_of(read_bytes(path, limit_bytes), path)


def text_of(data: bytes, path: Path) -> str:
    text = _decode(data, path)
    if "\0" in text:
        raise InputError(f"{path}: not a text file; export it as text in UTF-8")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    return text


def _decode(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:200]
    if encoding is None and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    if encoding is None and b"\0" not in data:
        warnings.warn(
            f"{path}, line {line}: not UTF-8, so read as Windows-1252; "
            "if names look wrong, save the file as UTF-8",
            SatlockWarning,
            stacklevel=2,
        )
        return data.decode("cp1252", errors="replace")
    raise InputError(f"{path}, line {line}: not readable as text; save the file as UTF-8")
