"""Outages: spans of time in which a station or a satellite can do no work."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from satlock_core.arrays import Bools, Ints
from satlock_core.mission.mission import Mission


class Outage(Protocol):
    """From its start up to its end. A scenario and a controller's status both list them."""

    @property
    def name(self) -> str: ...

    @property
    def start_ms(self) -> int: ...

    @property
    def end_ms(self) -> int: ...


def in_outage(
    outages: Iterable[Outage], names: Sequence[str], used: Ints, start_ms: Ints, end_ms: Ints
) -> Bools:
    """[tasks] Those that need one of `names` at any time during an outage of it.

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


def with_outages(mission: Mission, outages: Sequence[Outage]) -> Mission:
    """Without the options that an outage touches, so that no plan, policy or bound has them."""
    if not outages:
        return mission
    table = mission.options
    start_ms = mission.start_ms + table.slot * mission.slot_ms
    span = start_ms, start_ms + mission.slot_ms
    lost = in_outage(outages, mission.stations, table.stations, *span)
    lost |= in_outage(outages, mission.satellites, table.satellites, *span)
    return replace(mission, options=table.only(~lost))
