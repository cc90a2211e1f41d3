"""Compiling with numba. There is no fast-math, so that every processor makes the same choices."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba.extending import register_jitable

from satlock_core.compiling import compiled

F = TypeVar("F", bound=Callable[..., Any])
KERNELS: list[Any] = []

# numba notices a change only in a kernel's own file, not in the routines and kernels that it calls.
# So a kernel's name holds a checksum of every file that has either, wherever in the package.
_SOURCES = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
_VERSION = zlib.crc32(b"".join(one for one in _SOURCES if b"@routine" in one or b"@kernel" in one))


def kernel(function: F) -> F:
    """Compile a function for calls from Python or from other kernels, and cache it on disk."""
    function.__qualname__ = f"{function.__name__}_{_VERSION:08x}"
    KERNELS.append(compiled(function))
    return cast(F, KERNELS[-1])


def routine(function: F) -> F:
    """Compile a function into the kernels that call it. From Python it runs as plain Python."""
    return register_jitable(error_model="numpy")(function)
