"""Compiling with numba, through a cache on disk whose failure costs only time.

numba is slow to import, so only modules that hold kernels import this one.
"""

import hashlib
import inspect
import pickle
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime.nrt import rtsys
from numba.core.serialize import dumps
from numba.extending import register_jitable

from satlock_core.contacts import block_key
from satlock_core.errors import SatlockWarning
from satlock_core.mission import outlook

_failures: list[str] = []


def compiled(function: Callable[..., Any], *, nogil: bool = False, linkable: bool = True) -> Any:
    """As `numba.njit(cache=True)`, which would raise if its cache were damaged or unwritable.

    One that is not `linkable` may be called only from Python, and takes about half the memory.
    """
    # numba would not notice a change in the shared routines.
    function.__qualname__ += f"_{_SHARED_VERSION:08x}"
    dispatcher: Any = numba.njit(nogil=nogil, error_model="numpy")(function)
    try:
        dispatcher._cache = _Cache(function, linkable)
    except (RuntimeError, OSError):
        _note_failure("no folder is writable")
    return dispatcher


def cache_is_writable() -> bool:
    """Whether all that this process has compiled was saved for the next one."""
    return not _failures


def _note_failure(cause: str) -> None:
    if not _failures:
        _failures.append(cause)
        warnings.warn(
            f"compiled code cannot be cached ({cause}), so every start compiles it again; "
            "set NUMBA_CACHE_DIR to a writable folder with free space",
            SatlockWarning,
            stacklevel=2,
        )


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any], linkable: bool) -> None:
        super().__init__(function)
        self._linkable = linkable
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """numba's own first imports all that it can compile, which finished code does not need."""
        rtsys.initialize(target_context)
        loaded = self._load_overload(sig, target_context)
        if loaded and not self._linkable:
            loaded.library._shared_module = None  # the source that other kernels would link with
        return loaded

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            _note_failure(f"{self.cache_path}: {error.strerror}")


class _CheckedFiles(IndexDataCacheFile):
    """Whatever is damaged counts as missing, so it is compiled again and replaced.

    Damaged machine code would load and then crash, so each entry has a checksum. It also says what
    it was compiled from, because a full disk can leave a new index beside an old entry.
    """

    def save(self, key: Any, data: Any) -> None:
        body = dumps((self._version, self._source_stamp, key, data))
        super().save(key, (hashlib.sha256(body).digest(), body))

    def load(self, key: Any) -> Any:
        try:
            checksum, body = super().load(key)
            if hashlib.sha256(body).digest() != checksum:
                return None
            *origin, data = pickle.loads(body)
        except Exception:  # unpickling can raise anything
            return None
        return data if origin == [self._version, self._source_stamp, key] else None

    def _load_index(self) -> Any:
        try:
            return dict(super()._load_index())
        except Exception:
            return {}


def _share_routines() -> int:
    """Let kernels call the formulas that all packages share. Returns a checksum of their files."""
    modules = block_key, outlook
    for module in modules:
        for function in vars(module).values():
            if inspect.isfunction(function) and function.__module__ == module.__name__:
                register_jitable(error_model="numpy")(function)
    return zlib.crc32(b"".join(Path(str(module.__file__)).read_bytes() for module in modules))


_SHARED_VERSION = _share_routines()
