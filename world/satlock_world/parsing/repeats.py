"""Long columns hold few distinct values, so each value need be worked on only once."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from itertools import count, pairwise

import numpy as np

from satlock_core.arrays import Ints


def numbered(values: Iterable[Hashable]) -> tuple[list[int], Ints]:
    """Return the row at which each distinct value first comes, and which of them each row has."""
    numbers: dict[Hashable, int] = defaultdict(count().__next__)
    which = np.fromiter(map(numbers.__getitem__, values), np.int64)
    return np.flatnonzero(np.diff(np.maximum.accumulate(which), prepend=-1)).tolist(), which


def rows_of_each(which: Ints) -> list[Ints]:
    """Return the rows that have each number, from 0 up."""
    order, ends = np.argsort(which, kind="stable"), np.bincount(which).cumsum().tolist()
    return [order[start:end] for start, end in pairwise([0, *ends])]
