"""msgpack for dataclasses and NumPy arrays, with nothing in it that can run code."""

import dataclasses
from typing import Any

import msgpack
import numpy as np

_DTYPES = {1: np.dtype("<f8"), 2: np.dtype("<i8"), 3: np.dtype("?")}
_CODES = {dtype: code for code, dtype in _DTYPES.items()}
_DIFFERENCED = 4
_FEWEST_ROWS = 64


def pack(value: object) -> bytes:
    packed: bytes = msgpack.packb(value, default=_plain)
    return packed


def pack_for_compression(value: object) -> bytes:
    """Pack a value with its long arrays stored, without loss, in a form that compresses well."""
    packed: bytes = msgpack.packb(value, default=_differenced)
    return packed


def unpack(data: bytes) -> Any:
    """Return the packed value, or raise ValueError for anything that `pack` could not have made."""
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


def _differenced(value: Any) -> object:
    """Return the second differences of each column's 64-bit words, with like bytes together.

    A column that changes smoothly, or seldom, leaves mostly zeros.
    """
    if not isinstance(value, np.ndarray) or value.itemsize != 8 or len(value) < _FEWEST_ROWS:
        return _plain(value)
    words = np.array(value.reshape(len(value), -1).T, order="C").view("<u8")
    for _ in range(2):
        words[:, 1:] = np.diff(words)
    planes = words.view(np.uint8).reshape(-1, 8).T.tobytes()
    return msgpack.ExtType(_DIFFERENCED, pack((_CODES[value.dtype], value.shape, planes)))


def _summed(code: int, shape: list[int], planes: bytes) -> object:
    rows, *_others = shape
    by_row = np.frombuffer(planes, np.uint8).reshape(8, -1, rows).T.copy()
    words = by_row.view("<u8")
    for _ in range(2):
        np.cumsum(words, axis=0, out=words)
    return words.view(_DTYPES[code]).reshape(shape)


def _array(code: int, data: bytes) -> object:
    if code == _DIFFERENCED:
        return _summed(*msgpack.unpackb(data))
    shape, raw = msgpack.unpackb(data)
    # The copy is aligned and writable, which compiled kernels expect.
    return np.frombuffer(raw, _DTYPES[code]).reshape(shape).copy()
