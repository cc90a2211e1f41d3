"""Compiling with numba, through a cache on disk whose failure costs only time.

numba is slow to import, so only modules that hold kernels import this one.
"""

import hashlib
import inspect
import pickle
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import parse_bitcode  # type: ignore[import-untyped]
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime.nrt import rtsys
from numba.core.serialize import dumps
from numba.extending import overload, register_jitable

from satlock_core.contacts import contact, decoy, link_model
from satlock_core.errors import SatlockWarning
from satlock_core.mission import outlook

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_failures: list[str] = []


def compiled(function: Callable[..., Any], *, nogil: bool = False) -> Any:
    """Compile as `numba.njit(cache=True)` does, but go on if the cache is damaged or unwritable."""
    # numba would not notice a change in the shared routines.
    function.__qualname__ += f"_{_SHARED_VERSION:08x}"
    dispatcher: Any = numba.njit(nogil=nogil, error_model="numpy")(function)
    try:
        dispatcher._cache = _Cache(function)
    except (RuntimeError, OSError):
        _note_failure("no folder is writable")
    return dispatcher


def cache_is_writable() -> bool:
    """Return whether all that this process has compiled was saved for the next one."""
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
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Load a kernel without first importing all that numba can compile, as numba would."""
        rtsys.initialize(target_context)
        loaded = self._load_overload(sig, target_context)
        if loaded:
            _keep_as_bitcode(loaded.library)
        return loaded

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            _note_failure(f"{self.cache_path}: {error.strerror}")


def _keep_as_bitcode(library: Any) -> None:
    """Put away the LLVM module that a loaded kernel's callers link with, until one is compiled.

    Parsed, it takes about half of the kernel's memory. It cannot be dropped, because any caller
    may turn out to be missing from the cache.
    """
    library._get_module_for_linking = partial(parse_bitcode, library._shared_module.as_bitcode())
    library._shared_module = None


class _CheckedFiles(IndexDataCacheFile):
    """A kernel's index and entries. A damaged one counts as missing, so it is made again.

    Damaged machine code would load and then crash, so each file has a checksum, which also covers
    what the file was compiled from. Each entry repeats its key, because a full disk or a second
    process can leave a new index beside an old entry.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, {key: data})

    def load(self, key: Any) -> Any:
        return (super().load(key) or {}).get(key)

    def _save_index(self, overloads: Any) -> None:
        self._save_data(self._index_name, overloads)

    def _load_index(self) -> Any:
        return self._load_data(self._index_name) or {}

    def _save_data(self, name: str, data: Any) -> None:
        body = dumps(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(self._checksum(name, body) + body)

    def _load_data(self, name: str) -> Any:
        try:
            content = Path(self._data_path(name)).read_bytes()
            checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            return pickle.loads(body) if checksum == self._checksum(name, body) else None
        except Exception:  # unpickling can raise anything, as when a class has been renamed
            return None

    def _checksum(self, name: str, body: bytes) -> bytes:
        origin = self._version, self._source_stamp, name
        return hashlib.sha256(repr(origin).encode() + body).digest()


@overload(link_model.key_of_block, jit_options={"error_model": "numpy"}, strict=False)
def _key_of_block(model: Any, counts: Any) -> Any:
    """Compile the method of whichever link model a kernel is given."""
    return model.instance_class.key_bits


def _share_routines() -> int:
    """Let kernels call the formulas that all packages share, and return their files' checksum."""
    modules = decoy, outlook
    for module in modules:
        for function in vars(module).values():
            if inspect.isfunction(function) and function.__module__ == module.__name__:
                register_jitable(error_model="numpy")(function)
    # A kernel reads a named tuple's fields by their place, so its definition counts too.
    files = (Path(str(module.__file__)) for module in (*modules, link_model, contact))
    return zlib.crc32(b"".join(file.read_bytes() for file in files))


_SHARED_VERSION = _share_routines()
