"""msgpack for dataclasses and NumPy arrays, with nothing in it that can run code."""

import dataclasses
from typing import Any

import msgpack
import numpy as np

_DTYPES = {1: np.dtype("<f8"), 2: np.dtype("<i8"), 3: np.dtype("?")}
_CODES = {dtype: code for code, dtype in _DTYPES.items()}


def pack(value: object) -> bytes:
    packed: bytes = msgpack.packb(value, default=_plain)
    return packed


def unpack(data: bytes) -> Any:
    """Raises ValueError for anything that `pack` could not have made."""
    try:
        return msgpack.unpackb(data, ext_hook=_array, use_list=False)
    except (msgpack.UnpackException, TypeError, KeyError, OverflowError) as error:
        raise ValueError(f"unreadable msgpack ({error})") from None


def _plain(value: Any) -> object:
    if isinstance(value, np.ndarray):
        return msgpack.ExtType(_CODES[value.dtype], pack((value.shape, value.tobytes())))
    if isinstance(value, np.generic):
        return value.item()
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _array(code: int, data: bytes) -> object:
    shape, raw = msgpack.unpackb(data)
    # The copy is aligned and writable, which compiled kernels expect.
    return np.frombuffer(raw, _DTYPES[code]).reshape(shape).copy()
