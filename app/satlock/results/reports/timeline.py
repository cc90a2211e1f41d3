"""What the timelines of both units share.

Only slots that offer something get a column, so that a week of short passes stays readable.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from satlock.results.reports.charts import COLOURS
from satlock_core.arrays import Bools, Ints
from satlock_core.mission.mission import Mission
from satlock_core.times import iso
from satlock_hil.faults.fault import Fault

_WIDTH_PX, _GAP_PX, _LABEL_PX = 900, 7, 84
_DARK = {"#0072B2", "#009E73", "#D55E00"}


class Mark(NamedTuple):
    x: int
    width: int
    fill: str
    title: str
    text: str = ""
    handover: bool = False
    y: int = 2
    height: int = 16

    @property
    def ink(self) -> str:
        return "#fff" if self.fill in _DARK else "#000"


@dataclass(frozen=True)
class Layout:
    width: int
    rows: list[tuple[str, list[Mark]]]
    ticks: list[tuple[int, str]]
    gaps: list[int]
    legend: list[tuple[str, Mark]]
    unused_satellites: int


class Axis:
    """Places the `shown` slots side by side, with a gap wherever some are left out."""

    def __init__(self, mission: Mission, shown: Ints, column_px: float) -> None:
        self._mission, self._shown = mission, shown
        gap_px = np.cumsum(_after_gap(shown)) * _GAP_PX
        edges = np.round(np.arange(len(shown) + 1) * column_px).astype(np.int64)
        self.left, self.right = np.zeros((2, mission.slots), dtype=np.int64)
        self.left[shown], self.right[shown] = edges[:-1] + gap_px, edges[1:] + gap_px
        self.width = max(int(self.right.max()), _LABEL_PX)
        self.gaps: list[int] = (self.left[shown[_after_gap(shown)]] - _GAP_PX // 2 - 1).tolist()

    def mark(self, first: int, end: int, fill: str, title: str) -> Mark:
        return Mark(self.left[first], max(1, self.right[end - 1] - self.left[first]), fill, title)

    def spans(self, happens: Bools, fill: str, title: str) -> list[Mark]:
        """A mark for each unbroken stretch of the slots in which something `happens`."""
        slots = self._shown[happens[self._shown]]
        parts = np.split(slots, np.flatnonzero(_after_gap(slots)))
        return [self.mark(part[0], part[-1] + 1, fill, title) for part in parts if len(part)]

    def fault_rows(self, faults: Sequence[Fault]) -> list[tuple[str, list[Mark]]]:
        rows = []
        for kind in dict.fromkeys(fault.kind for fault in faults):
            during = np.zeros(self._mission.slots, dtype=bool)
            for fault in faults:
                during[fault.slot : fault.end_slot] |= fault.kind == kind
            rows.append((f"Fault: {kind}", self.spans(during, "#333", kind)))
        return rows

    def ticks(self, slots: Ints) -> list[tuple[int, str]]:
        """The times of as many of these slots as there is room for."""
        ticks: list[tuple[int, str]] = []
        for slot in slots.tolist():
            if not ticks or ticks[-1][0] + _LABEL_PX <= self.left[slot] <= self.width - _LABEL_PX:
                time = iso(self._mission.time_ms(slot))
                ticks.append((self.left[slot], time[5:16].replace("T", " ")))
        return ticks


def room_px(shown: Ints) -> int:
    """What the page's width leaves for these slots, after the gaps between them."""
    return int(_WIDTH_PX - _GAP_PX * _after_gap(shown).sum())


def numbered(things: Sequence[int]) -> dict[int, Mark]:
    """A colour and a number for each."""
    return {
        thing: Mark(0, 0, COLOURS[n % (len(COLOURS) - 1)], "", str(n + 1))
        for n, thing in enumerate(things)
    }


def _after_gap(slots: Ints) -> Bools:
    return np.diff(slots, prepend=slots[:1]) > 1
