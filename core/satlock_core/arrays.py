"""Array types, and the few vectorised idioms that several packages need."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

NONE = -1
"""An unused place in an array of indexes: no second satellite, no target."""


def expand(starts: NDArray[Any], counts: NDArray[Any]) -> tuple[Ints, Ints]:
    """Every member of the ranges `start .. start + count`, as (which range, member)."""
    owner = np.repeat(np.arange(len(counts)), counts)
    offsets = np.cumsum(counts) - counts
    return owner, np.arange(len(owner)) - offsets[owner] + starts[owner]


def join(left: Ints, right: Ints) -> tuple[Ints, Ints]:
    """Every pair of positions (i, j) with `left[i] == right[j]`."""
    order = np.argsort(right, kind="stable")
    first = np.searchsorted(right[order], left, "left")
    last = np.searchsorted(right[order], left, "right")
    i, j = expand(first, last - first)
    return i, order[j]


def group_max(keys: Ints, values: Floats) -> Floats:
    """For each element, the largest of the non-negative values that share its key."""
    unique, group = np.unique(keys, return_inverse=True)
    largest = np.zeros(len(unique))
    np.maximum.at(largest, group, values)
    return largest[group]
