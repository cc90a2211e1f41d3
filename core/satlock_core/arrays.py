"""Array types, and the few vectorised idioms that several packages need."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

NONE = -1
"""An unused place in an array of indexes: no second satellite, no target."""


def expand(starts: NDArray[Any], counts: NDArray[Any]) -> tuple[Ints, Ints]:
    """Return every member of the ranges `start .. start + count`, as (which range, member)."""
    owner = np.repeat(np.arange(len(counts)), counts)
    offsets = np.cumsum(counts) - counts
    return owner, np.arange(len(owner)) - offsets[owner] + starts[owner]


def coverings(first: Ints, end: Ints, places: int) -> Ints:
    """Return how many of the ranges `first .. end` hold each place, as [places]."""
    edges = np.bincount(first, minlength=places + 1) - np.bincount(end, minlength=places + 1)
    return np.cumsum(edges[:places])


def join(left: Ints, right: Ints) -> tuple[Ints, Ints]:
    """Return every pair of positions (i, j) with `left[i] == right[j]`."""
    order = np.argsort(right, kind="stable")
    first = np.searchsorted(right[order], left, "left")
    last = np.searchsorted(right[order], left, "right")
    i, j = expand(first, last - first)
    return i, order[j]


def join_on(left: Sequence[Ints], right: Sequence[Ints]) -> tuple[Ints, Ints]:
    """Return every pair of positions (i, j) at which all the columns are equal."""
    keys = _keys([np.concatenate(pair) for pair in zip(left, right, strict=True)])
    return join(keys[: len(left[0])], keys[len(left[0]) :])


def distinct(*columns: Ints) -> tuple[Ints, Ints]:
    """Return where each distinct row of some columns first is, and which of them each row is.

    The distinct rows are in sorted order.
    """
    _, first, which = np.unique(_keys(columns), return_index=True, return_inverse=True)
    return first, which


def _keys(columns: Sequence[Ints]) -> Ints:
    """Return one number for each row of non-negative indexes, which sorts as the rows do."""
    sizes = [int(column.max(initial=0)) + 1 for column in columns]
    return np.asarray(np.ravel_multi_index(tuple(columns), sizes))


def group_max(group: Ints, values: Floats) -> Floats:
    """Return, for each element, the largest of the non-negative values in its group."""
    largest = np.zeros(len(group))
    np.maximum.at(largest, group, values)
    return largest[group]
