"""The Gantt chart of a run, which shows who served whom and when, beside the cloud and faults.

Only slots that offer something get a column, so that a week of short passes stays readable.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from satlock.results.contacts.run_record import ContactRecord
from satlock.results.formatting import amount, clock, date_and_clock
from satlock.results.reports.charts import COLOURS
from satlock.results.run_record import RunRecord
from satlock_core.arrays import Bools, Ints
from satlock_core.mission.mission import Mission
from satlock_core.mission.scoring import handed_over, idle
from satlock_core.times import iso
from satlock_hil.faults.fault import Fault

_WIDTH_PX, _GAP_PX, _LABEL_PX = 900, 7, 84
_NARROWEST_SLOT_PX, _WIDEST_SLOT_PX = 17, 44
_WIDEST_PX_PER_MINUTE = 40
_NARROWEST_PX_PER_MINUTE, _NUMBERED_PX_PER_MINUTE = 2.5, 10
_DIGIT_PX = 6
_CLOUD, _LEFT_OUT, _PALE = "#d5d9dd", "#555", "66"
_DARK = {"#0072B2", "#009E73", "#D55E00"}


class Mark(NamedTuple):
    """A box in one row of the chart, measured in pixels."""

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
        """The colour of text that can be read on this box."""
        return "#fff" if self.fill in _DARK else "#000"


@dataclass(frozen=True)
class GanttChart:
    """A chart that is laid out for templates/run.html to draw."""

    width: int
    rows: list[tuple[str, list[Mark]]]
    ticks: list[tuple[int, str]]
    gaps: list[int]
    legend: list[tuple[str, Mark]]
    unused_satellites: int


class _TimeAxis:
    """An axis that has the `shown` slots side by side, with a gap wherever some are left out."""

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
        """Return a mark for each unbroken stretch of the slots in which something `happens`."""
        slots = self._shown[happens[self._shown]]
        parts = np.split(slots, np.flatnonzero(_after_gap(slots)))
        return [self.mark(part[0], part[-1] + 1, fill, title) for part in parts if len(part)]

    def fault_rows(self, faults: Sequence[Fault]) -> list[tuple[str, list[Mark]]]:
        """Return a row for each kind of fault."""
        rows = []
        for kind in dict.fromkeys(fault.kind for fault in faults):
            during = np.zeros(self._mission.slots, dtype=bool)
            for fault in faults:
                during[fault.slot : fault.end_slot] |= fault.kind == kind
            rows.append((f"Fault: {kind}", self.spans(during, "#333", kind)))
        return rows

    def ticks(self, slots: Ints) -> list[tuple[int, str]]:
        """Return the place and the time of as many of these slots as there is room for."""
        ticks: list[tuple[int, str]] = []
        for slot in slots.tolist():
            if not ticks or ticks[-1][0] + _LABEL_PX <= self.left[slot] <= self.width - _LABEL_PX:
                time = iso(self._mission.time_ms(slot))
                ticks.append((self.left[slot], time[5:16].replace("T", " ")))
        return ticks


def _room_px(shown: Ints) -> int:
    """Return the width that the page leaves for these slots, after the gaps between them."""
    return int(_WIDTH_PX - _GAP_PX * _after_gap(shown).sum())


def _numbered(things: Sequence[int]) -> dict[int, Mark]:
    """Return a mark with its own colour and number for each of these indexes."""
    return {
        thing: Mark(0, 0, COLOURS[n % (len(COLOURS) - 1)], "", str(n + 1))
        for n, thing in enumerate(things)
    }


def _after_gap(slots: Ints) -> Bools:
    """Return whether each of these slots comes after some that are left out."""
    return np.diff(slots, prepend=slots[:1]) > 1


def of_slots(run: RunRecord) -> GanttChart:
    """Return a chart with a row for each satellite, each station's sky and each kind of fault."""
    mission, table, chosen = run.mission, run.mission.options, run.flight.chosen
    shown = np.flatnonzero(np.diff(table.slot_start))
    column_px = int(
        np.clip(_room_px(shown) // max(1, len(shown)), _NARROWEST_SLOT_PX, _WIDEST_SLOT_PX)
    )
    axis = _TimeAxis(mission, shown, column_px)

    keys = _numbered(np.unique(table.target[chosen]).tolist())
    by_satellite: dict[int, list[Mark]] = {}
    for option, bits, handed in zip(
        chosen, run.score.yields, handed_over(mission, chosen, idle(mission)), strict=True
    ):
        slot, target = table.slot[option], table.target[option]
        title = f"Slot {slot}: {mission.targets[target]}, {amount(bits)}"
        for satellite, handover in zip(table.satellites_of(option), handed, strict=False):
            mark = keys[target]._replace(
                x=axis.left[slot], width=column_px - 1, title=title, handover=handover
            )
            by_satellite.setdefault(satellite, []).append(mark)

    rows = [(mission.satellites[s], by_satellite[s]) for s in sorted(by_satellite)]
    rows += [
        (f"{name} sky", axis.spans(~run.sky[:, g], "#9aa0a6", "Cloud"))
        for g, name in enumerate(mission.stations)
    ]
    return GanttChart(
        width=axis.width,
        rows=rows + axis.fault_rows(run.trial.faults),
        ticks=axis.ticks(shown),
        gaps=axis.gaps,
        legend=[(mission.targets[target], mark) for target, mark in keys.items()],
        unused_satellites=len(mission.satellites) - len(by_satellite),
    )


def of_contacts(run: ContactRecord) -> GanttChart:
    """Return a chart with a row for each terminal on the ground, and for each kind of fault.

    Satellites differ by colour and number, so that more of them add no rows.
    """
    mission, passes, contacts = run.mission, run.mission.passes, run.flown
    offers_key = mission.options.bits > 0
    showing = np.zeros(mission.slots, dtype=bool)
    for span in run.passes_left_out.whole_passes.at(offers_key).each() + contacts.each():
        showing[span.start : span.end] = True
    shown, keys = np.flatnonzero(showing), _numbered(np.unique(contacts.satellite).tolist())
    if len(keys) == 1:
        keys = {satellite: key._replace(text="") for satellite, key in keys.items()}
    narrowest = _NUMBERED_PX_PER_MINUTE if len(keys) > 1 else _NARROWEST_PX_PER_MINUTE
    limits_px = np.array([narrowest, _WIDEST_PX_PER_MINUTE]) * run.trial.as_planned.slot_ms / 60_000
    axis = _TimeAxis(
        mission, shown, float(np.clip(_room_px(shown) / max(1, len(shown)), *limits_px))
    )

    def new_row(station: int) -> list[Mark]:
        cloud = axis.spans(~run.sky[:, station], _CLOUD, "Cloud")
        return [mark._replace(y=0, height=20) for mark in cloud]

    terminals = [[new_row(station)] for station in range(len(mission.stations))]
    for p, (_, why) in run.passes_left_out.reasons.items():
        if offers_key[p]:
            first, offered = int(passes.first[p]), amount(mission.options.bits[p])
            title = f"{mission.satellites[passes.satellite[p]]}, "
            title += f"{date_and_clock(iso(mission.time_ms(first)))}, {offered} if clear: {why}"
            mark = axis.mark(first, passes.end[p], _LEFT_OUT, title)
            terminals[passes.station[p]][0].append(mark._replace(y=17, height=2))

    free_from = [[0] for _ in mission.stations]
    for index in np.argsort(contacts.start, kind="stable"):
        contact, row = contacts.one(index), run.flown_rows[index]
        station, start, end = contact.station, contact.start, contact.end
        if min(free_from[station]) > start:
            free_from[station].append(0)
            terminals[station].append(new_row(station))
        terminal = next(n for n, free in enumerate(free_from[station]) if free <= start)
        free_from[station][terminal] = end
        key, locked = keys[contact.satellite], min(end, start + mission.setup_slots[station])
        title = f"{row['satellite']}, {date_and_clock(row['start'])} to {clock(row['end'])}: "
        title += amount(row["delivered_bits"])
        marks = [axis.mark(start, end, key.fill + _PALE, title)]
        if locked < end:
            mark = axis.mark(locked, end, key.fill, title)
            marks.append(
                mark._replace(text=key.text * int(mark.width >= _DIGIT_PX * len(key.text)))
            )
        terminals[station][terminal] += [mark._replace(height=15) for mark in marks]

    rows = [
        (name, row) for name, own in zip(mission.stations, terminals, strict=True) for row in own
    ]
    tenth_minute = (mission.start_ms + shown * mission.slot_ms) % 600_000 < mission.slot_ms
    return GanttChart(
        width=axis.width,
        rows=rows + axis.fault_rows(run.trial.faults),
        ticks=axis.ticks(shown[tenth_minute | (np.diff(shown, prepend=-2) > 1)]),
        gaps=axis.gaps,
        legend=[(mission.satellites[satellite], key) for satellite, key in keys.items()],
        unused_satellites=len(mission.satellites) - len(keys),
    )
