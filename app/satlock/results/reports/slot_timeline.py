"""The timeline of slots: a row per satellite, per station's sky, and per kind of fault."""

import numpy as np

from satlock.results.reports.timeline import Axis, Layout, Mark, numbered, room_px
from satlock.results.run_record import RunRecord
from satlock.results.units import amount
from satlock_core.mission.scoring import handed_over, idle

_NARROWEST_PX, _WIDEST_PX = 17, 44


def lay_out(run: RunRecord) -> Layout:
    mission, table, chosen = run.mission, run.mission.options, run.flight.chosen
    shown = np.flatnonzero(np.diff(table.slot_start))
    column_px = int(np.clip(room_px(shown) // max(1, len(shown)), _NARROWEST_PX, _WIDEST_PX))
    axis = Axis(mission, shown, column_px)

    keys = numbered(np.unique(table.target[chosen]).tolist())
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
    return Layout(
        width=axis.width,
        rows=rows + axis.fault_rows(run.trial.faults),
        ticks=axis.ticks(shown),
        gaps=axis.gaps,
        legend=[(mission.targets[target], mark) for target, mark in keys.items()],
        unused_satellites=len(mission.satellites) - len(by_satellite),
    )
