"""No output replaces an input.

Every file that this process reads, or that such a file names, is noted here, and outputs are
checked against those. Files are compared by identity, so links and other spellings do not matter.
"""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from satlock_core.errors import InputError
from satlock_core.limits import MIB

_inputs: set[str] = set()
_reserved: ContextVar[tuple[Path, ...]] = ContextVar("reserved", default=())
_TIDY_EVERY = 1024


class FileKind(NamedTuple):
    """An output that the user names, and which may replace only an earlier one of its kind."""

    name: str
    suffix: str
    recognises: Callable[[bytes], bool]
    """The test of whether a file is of this kind, which is given the file's start."""


def note_input(path: Path) -> None:
    for output in _reserved.get():
        _require_distinct(output, path)
    _inputs.add(os.path.realpath(path))
    if len(_inputs) % _TIDY_EVERY == 0:
        _forget_deleted()


def check_outputs(paths: Iterable[Path]) -> None:
    """Refuse to write over an input, or over a controller's state."""
    _forget_deleted()
    for path in paths:
        require_outside_state(path)
        for source in tuple(_inputs) if path.is_file() else ():
            _require_distinct(path, Path(source))


@contextlib.contextmanager
def reserving(paths: Iterable[Path]) -> Iterator[None]:
    """Check outputs now, and against each input as it is read, which is before the work starts."""
    outputs = tuple(paths)
    check_outputs(outputs)
    token = _reserved.set(_reserved.get() + outputs)
    try:
        yield
    finally:
        _reserved.reset(token)


def check_replaceable(path: Path, kind: FileKind) -> None:
    """Refuse to write over a file of another kind, unless it is empty, as from mktemp."""
    require_outside_state(path)
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(MIB)
        if start and not kind.recognises(start):
            usual = path.stem + kind.suffix
            fix = "choose another name" if usual == path.name else f"try {usual}"
            raise InputError(
                f"{path}: the {kind.name} would overwrite this file, which is not an earlier "
                f"{kind.name}; {fix}"
            )


def require_outside_state(path: Path) -> None:
    """Refuse a path inside a controller's state.

    Such a state has a lock file, which the copy that a run keeps for replay lacks.
    """
    real = Path(os.path.realpath(path))
    if real.parent.name == "uploads":
        folder = real.parent.parent
    elif real.name == "lock" or real.name.startswith("ledger.sqlite"):
        folder = real.parent
    else:
        return
    if (folder / "lock").is_file() and (folder / "ledger.sqlite").is_file():
        raise InputError(f"{path}: belongs to the controller's state in {folder}; write elsewhere")


def _require_distinct(output: Path, source: Path) -> None:
    with contextlib.suppress(OSError):
        if output.is_file() and output.samefile(source):
            raise InputError(
                f"{output}: writing here would overwrite the input {source}; write elsewhere"
            )


def _forget_deleted() -> None:
    _inputs.difference_update([path for path in tuple(_inputs) if not os.path.lexists(path)])
