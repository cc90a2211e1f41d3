"""Outages: spans of time in which a station or a satellite can do no work."""

from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np

from satlock_core.arrays import Bools, Ints


class Outage(Protocol):
    """A device's time out of service. A scenario and a controller's status both list them."""

    @property
    def name(self) -> str: ...

    @property
    def start_ms(self) -> int: ...

    @property
    def end_ms(self) -> int: ...


def in_outage(
    outages: Iterable[Outage], names: Sequence[str], used: Ints, start_ms: Ints, end_ms: Ints
) -> Bools:
    """Return which tasks [tasks] need one of `names` at any time during an outage of it.

    `used` [tasks, n] indexes `names`, and may hold NONE. Letter case does not matter.
    """
    folded = [name.casefold() for name in names]
    touched = np.zeros(len(used), dtype=bool)
    for outage in outages:
        wanted = outage.name.casefold()
        out = [index for index, name in enumerate(folded) if name == wanted]
        if out and outage.start_ms < outage.end_ms:
            during = np.flatnonzero((start_ms < outage.end_ms) & (end_ms > outage.start_ms))
            touched[during] |= np.isin(used[during], out).any(axis=1)
    return touched
