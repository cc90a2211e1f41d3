"""The layout of a run's timeline: a row per satellite, per station's sky, and per kind of fault.

Only slots that offer an option get a column, so that a week of short passes stays readable.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from satlock.results.reports.charts import COLOURS
from satlock.results.run_record import RunRecord
from satlock.results.units import amount
from satlock_core.arrays import Bools, Ints
from satlock_core.mission.scoring import handed_over, idle
from satlock_core.times import iso

_WIDTH_PX, _NARROWEST_PX, _WIDEST_PX, _GAP_PX, _LABEL_PX = 900, 17, 44, 7, 84
_DARK = {"#0072B2", "#009E73", "#D55E00"}


class Mark(NamedTuple):
    x: int
    width: int
    fill: str
    title: str
    text: str = ""
    handover: bool = False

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


def lay_out(run: RunRecord) -> Layout:
    mission, table, chosen = run.mission, run.mission.options, run.flight.chosen
    shown = np.flatnonzero(np.diff(table.slot_start))
    after_gap = np.diff(shown, prepend=shown[:1]) > 1
    column_px = int(
        np.clip(
            (_WIDTH_PX - _GAP_PX * after_gap.sum()) // max(1, len(shown)), _NARROWEST_PX, _WIDEST_PX
        )
    )
    left = np.zeros(mission.slots, dtype=np.int64)
    left[shown] = np.arange(len(shown)) * column_px + np.cumsum(after_gap) * _GAP_PX

    served = np.unique(table.target[chosen]).tolist()
    keys = {
        k: Mark(0, 0, COLOURS[n % (len(COLOURS) - 1)], "", str(n + 1)) for n, k in enumerate(served)
    }
    by_satellite: dict[int, list[Mark]] = {}
    for option, bits, handed in zip(
        chosen, run.score.yields, handed_over(mission, chosen, idle(mission)), strict=True
    ):
        slot, target = table.slot[option], table.target[option]
        title = f"Slot {slot}: {mission.targets[target]}, {amount(bits)}"
        for satellite, handover in zip(table.satellites_of(option), handed, strict=False):
            mark = keys[target]._replace(
                x=left[slot], width=column_px - 1, title=title, handover=handover
            )
            by_satellite.setdefault(satellite, []).append(mark)

    def spans(happens: Bools, fill: str, title: str) -> list[Mark]:
        return [
            Mark(left[a], left[b] + column_px - left[a], fill, title)
            for a, b in _runs(shown[happens[shown]])
        ]

    rows = [(mission.satellites[s], by_satellite[s]) for s in sorted(by_satellite)]
    rows += [
        (f"{name} sky", spans(~run.sky[:, g], "#9aa0a6", "Cloud"))
        for g, name in enumerate(mission.stations)
    ]
    for kind in dict.fromkeys(fault.kind for fault in run.trial.faults):
        during = np.zeros(mission.slots, dtype=bool)
        for fault in run.trial.faults:
            during[fault.slot : fault.end_slot] |= fault.kind == kind
        rows.append((f"Fault: {kind}", spans(during, "#333", kind)))

    ticks: list[tuple[int, str]] = []
    width = max(int(left.max()) + column_px, _LABEL_PX)
    for slot in shown:
        if not ticks or ticks[-1][0] + _LABEL_PX <= left[slot] <= width - _LABEL_PX:
            ticks.append((left[slot], iso(mission.time_ms(int(slot)))[5:16].replace("T", " ")))
    return Layout(
        width=width,
        rows=rows,
        ticks=ticks,
        gaps=(left[shown[after_gap]] - _GAP_PX // 2 - 1).tolist(),
        legend=[(mission.targets[target], mark) for target, mark in keys.items()],
        unused_satellites=len(mission.satellites) - len(by_satellite),
    )


def _runs(slots: Ints) -> list[tuple[int, int]]:
    """The first and last of each unbroken stretch."""
    parts = np.split(slots, np.flatnonzero(np.diff(slots) > 1) + 1)
    return [(part[0], part[-1]) for part in parts if len(part)]
