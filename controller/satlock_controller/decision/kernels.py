"""Compiling with numba. There is no fast-math, so that every processor makes the same choices."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba.extending import register_jitable

from satlock_core.compiling import compiled

F = TypeVar("F", bound=Callable[..., Any])
KERNELS: list[Any] = []

# numba notices a change only in a kernel's own file, not in what it calls or the tuples it reads.
# So a kernel's name holds a checksum of every file in this folder that has any of those.
_MARKS = b"@kernel", b"@routine", b"NamedTuple"
_SOURCES = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
_VERSION = zlib.crc32(b"".join(one for one in _SOURCES if any(mark in one for mark in _MARKS)))


def kernel(function: F) -> F:
    """Compile a function for calls from Python or from other kernels, and cache it on disk."""
    function.__qualname__ = f"{function.__name__}_{_VERSION:08x}"
    KERNELS.append(compiled(function))
    return cast(F, KERNELS[-1])


def routine(function: F) -> F:
    """Compile a function into the kernels that call it. From Python it runs as plain Python."""
    return register_jitable(error_model="numpy")(function)
