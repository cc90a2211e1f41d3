"""Reading users' files within a size limit, however they were saved or packed."""

import codecs
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

from satlock_core import limits
from satlock_core.errors import InputError, warn
from satlock_core.files.failed_downloads import refuse_failed_download
from satlock_core.files.failures import error_for
from satlock_core.files.protection import note_input
from satlock_core.files.system_names import system_name
from satlock_core.files.tally import Tally, held_back
from satlock_core.files.unpacking import (
    Member,
    gunzip,
    is_gzip,
    is_zip,
    refuse_binary_format,
    too_large,
    unzip,
)

T = TypeVar("T")

_NAMED_MEMBERS = 4  # in one error
_SEARCHED_LINES = 20_000  # about as many as a reader searches for a header before it declines
_DAMAGE = re.compile(r", \w+ \d|.*\b(cut short|damaged|not valid|is empty|web page|service)\b")
"""What follows a file's name in an error that names a place in it, or says that it is not whole."""
_PATH_BYTES, _NAME_BYTES = 3000, 255  # Linux takes 4,096 with the folder

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class _Tried(NamedTuple):
    """A member of a zip that a reader was given."""

    name: str
    data: bytes
    refusal: str = ""


def resolve(written: str, folder: Path) -> Path:
    """Return the path that a file in `folder` means, even if it was written on Windows."""
    name = system_name(written.replace("\\", "/").replace("\0", ""))
    encoded = os.fsencode(name)
    if len(encoded) > _PATH_BYTES or max(map(len, encoded.split(b"/"))) > _NAME_BYTES:
        raise InputError(f"{written!r:.60}...: too long to be the path of a file; check it")
    path = folder / os.path.expanduser(name)  # noqa: PTH111
    note_input(path)  # even if this command has no need to read it
    return path


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    """Return a file's bytes as they are on disk."""
    note_input(path)
    try:
        with path.open("rb") as file:
            data = file.read(limit_bytes + 1)
    except OSError as error:
        words = f"{path}: cannot be read ({error.strerror}); check the path"
        raise error_for(error, words) from None
    if len(data) > limit_bytes:
        raise too_large(path, limit_bytes)
    return data


def read_with(parse: Callable[[bytes, Path], T], path: Path, limit_bytes: int) -> T:
    """Return what `parse` makes of a file, which may be gzipped, or the one usable file of a zip.

    `parse` gets the unpacked bytes, and a name for messages such as `download.zip/cloud.nc`. It
    must raise InputError for a file that it cannot use.
    """
    data = read_bytes(path, limit_bytes)
    if is_gzip(data):
        data = gunzip(data, path, limit_bytes)
    if is_zip(data):
        return _only_usable(parse, unzip(data, path, limit_bytes), path)
    return _parsed(parse, data, path)


def read_text_with(parse: Callable[[str, Path], T], path: Path, limit_bytes: int) -> T:
    """Return what `parse` makes of a file's text. In all else this is like `read_with`."""
    return read_with(lambda data, source: parse(text_of(data, source), source), path, limit_bytes)


def read_text(path: Path, limit_bytes: int) -> str:
    """Return the text of a file, however it was saved, with plain newlines and spaces."""
    return read_with(text_of, path, limit_bytes)


def text_of(data: bytes, path: Path) -> str:
    refuse_binary_format(data, path)
    text = _decode(data, path)
    if "\0" in text:
        raise InputError(f"{path}: not a text file; export it as text in UTF-8")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    return text


def _parsed(parse: Callable[[bytes, Path], T], data: bytes, source: Path) -> T:
    try:
        return parse(data, source)
    except InputError as error:
        refuse_failed_download(data, source, error)
        raise


def _only_usable(parse: Callable[[bytes, Path], T], members: list[Member], path: Path) -> T:
    """Try each member of a zip, and give the warnings and counts of only the one that is used."""
    lines = (min(data.count(b"\n"), _SEARCHED_LINES) for _, data in members if data)
    if sum(lines) > _SEARCHED_LINES * limits.ZIP_LONG_FILES:
        raise InputError(
            f"{path}: the zip holds too many long files to try each; unpack it, and give one"
        )
    tally = Tally(path, of="files")
    usable: list[tuple[_Tried, T, Callable[[], None]]] = []
    refused: list[_Tried] = []
    for name, data in members:
        if data is None:
            tally.skip("not data", name)
            continue
        try:
            with held_back() as release:
                usable.append((_Tried(name, data), _parsed(parse, data, path / name), release))
        except InputError as error:
            refused.append(_Tried(name, data, str(error)))
    if not usable:
        raise _none_usable(refused, path)
    if len(usable) > 1:
        names = _first_few([one.name for one, _, _ in usable], ", ")
        raise InputError(
            f"{path}: the zip holds {len(usable)} files that could be meant ({names}); "
            "unpack it, and give one of them"
        )
    used, result, release = usable[0]
    damaged = [one for one in refused if _is_same_kind(one, used, path)]
    for one in refused:
        if one in damaged:
            tally.lose("like the file that was used, but refused", one.name)
        else:
            tally.skip("not readable as this kind of file", one.name)
    if len(members) > 1:
        tally.use()
        causes = _first_few([one.refusal for one in damaged], "\n  ")
        tally.report(harm=f"{used.name} may be only a part of the whole:\n  {causes}")
    release()
    return result


def _is_same_kind(refused: _Tried, used: _Tried, path: Path) -> bool:
    """Return whether a member has the used one's suffix, and is damaged or begins as it does."""
    if Path(refused.name).suffix.lower() != Path(used.name).suffix.lower():
        return False
    own, other = (re.sub(rb"[-\d.]|\n(?s:.*)", b"", one.data[:200])[:40] for one in (refused, used))
    alike = bool(own.strip()) and own == other and b"\0" not in used.data[:200]
    return alike or bool(_DAMAGE.match(refused.refusal.removeprefix(str(path / refused.name))))


def _none_usable(refused: list[_Tried], path: Path) -> InputError:
    """Return the error that gives each member's refusal. The largest is likeliest to be meant."""
    reasons = [one.refusal for one in sorted(refused, key=lambda one: -len(one.data))]
    if len(reasons) < 2:
        return InputError(reasons[0] if reasons else f"{path}: the zip holds no file of data")
    listed = _first_few(reasons, "\n  ")
    return InputError(f"{path}: none of the zip's {len(reasons)} files can be used:\n  {listed}")


def _first_few(items: list[str], separator: str) -> str:
    more = [f"and {len(items) - _NAMED_MEMBERS} more"] if len(items) > _NAMED_MEMBERS else []
    return separator.join(items[:_NAMED_MEMBERS] + more)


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
        warn(
            f"{path}, line {line}: not UTF-8, so read as Windows-1252; "
            "if names look wrong, save the file as UTF-8"
        )
        return data.decode("cp1252", errors="replace")
    raise InputError(f"{path}, line {line}: not readable as text; save the file as UTF-8")
