"""The emulated key that a run keeps, beside a notice that says it is not secret and lists it.

Only a file that the notice lists, with the content that it had, is ever replaced or removed.
"""

import contextlib
import hashlib
from pathlib import Path

from satlock_core.errors import InputError
from satlock_core.files.protection import check_outputs
from satlock_core.files.system_names import readable_name
from satlock_core.files.writing import write_whole

FOLDER_NAME, NOTICE_NAME = "keys", "NOT-SECRET.txt"
_KEY_FILES = "*/*/*.key"
_TITLE = "NOT SECRET: emulated key from a SATLOCK run (format 1)\n"
_NOTICE = f"""{_TITLE}
The files listed below follow from the run's seed, so anyone can make them again.
Use them for tests, and never to protect anything. The next run into this folder replaces them.

"""


def check_room_for_keys(out: Path) -> None:
    """Raise if a run's key would replace, or be mixed with, a file that no earlier run kept."""
    folder = out / FOLDER_NAME
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is in the way of the run's key; move it, or write elsewhere")
    earlier = _earlier_files(folder)
    if others := {*folder.glob(_KEY_FILES), *folder.glob(NOTICE_NAME)}.difference(earlier):
        raise InputError(
            f"{min(others)}: no run wrote this, and it would be taken for the new run's; "
            "move it, or write elsewhere"
        )
    check_outputs(earlier)


def remove_earlier_keys(out: Path) -> None:
    """Remove the key of an earlier run, and the folders that this empties, and nothing else."""
    folder = out / FOLDER_NAME
    earlier = _earlier_files(folder)
    check_outputs(earlier)
    for path in earlier:
        path.unlink()
        for parent in path.relative_to(folder).parents:
            with contextlib.suppress(OSError):  # it holds other files
                (folder / parent).rmdir()


def keep_keys(delivered: Path, out: Path) -> None:
    """Copy the files that a flight's stations delivered, after a notice that lists them."""
    if paths := sorted(delivered.glob(_KEY_FILES)):
        check_room_for_keys(out)
        listing = "".join(f"{_line(path, delivered)}\n" for path in paths)
        write_whole(out / FOLDER_NAME / NOTICE_NAME, (_NOTICE + listing).encode())
        for path in paths:
            kept = out / FOLDER_NAME / path.relative_to(delivered)
            kept.parent.mkdir(parents=True, exist_ok=True)
            kept.write_bytes(path.read_bytes())


def _earlier_files(folder: Path) -> list[Path]:
    """Return the files that an earlier run kept and nobody has changed, with its notice last."""
    notice = folder / NOTICE_NAME
    text = notice.read_text("utf-8", "replace") if notice.is_file() else ""
    if not text.startswith(_TITLE):
        return []
    listed = set(text.split("\n"))
    files = (path for path in folder.glob(_KEY_FILES) if path.is_file())
    return [*(path for path in files if _line(path, folder) in listed), notice]


def _line(path: Path, folder: Path) -> str:
    name = readable_name(path.relative_to(folder).as_posix())
    return f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {name}"
