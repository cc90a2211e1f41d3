"""A schedule of slots as rows."""

from typing import Any

import numpy as np

from satlock.results.formatting import key_unit
from satlock.results.tables import DOWNLINKED, Listing, Text
from satlock_core.arrays import Ints
from satlock_core.errors import InputError
from satlock_core.mission.mission import Mission
from satlock_core.mission.scoring import handed_over, idle
from satlock_core.plan.plan import Plan
from satlock_core.times import iso

COLUMNS = "slot", "start", "target", "satellites", "stations", "clear_sky_bits", "handover"


def option_rows(mission: Mission, chosen: Ints) -> list[dict[str, Any]]:
    """Return a row for each chosen option, which also says whether it needs a handover."""
    table, rows = mission.options, []
    handovers = np.any(handed_over(mission, chosen, idle(mission)), axis=1).tolist()
    for option, handover in zip(chosen.tolist(), handovers, strict=True):
        slot, (target, satellites, stations) = int(table.slot[option]), mission.describe(option)
        start, bits = iso(mission.time_ms(slot)), int(table.bits[option])
        values = slot, start, target, list(satellites), list(stations), bits, handover
        rows.append(dict(zip(COLUMNS, values, strict=True)))
    return rows


def listing(plan: Plan, left_out: bool) -> Listing:
    """Return a plan's chosen options. Slots have no passes, so `left_out` is refused."""
    if left_out:
        raise InputError('--left-out needs a plan with unit = "contact", and this one has slots')
    rows = option_rows(plan.mission, plan.schedule)
    key = key_unit(row["clear_sky_bits"] for row in rows)
    cells = [
        (
            row["slot"],
            row["start"],
            row["target"],
            " + ".join(row["satellites"]),
            key(row["clear_sky_bits"]),
            "handover" * row["handover"],
        )
        for row in rows
    ]
    headings = ">Slot", "Start", "Target", "Satellites", ">If clear", ""
    title = DOWNLINKED if plan.mission.relay.pooled_stations else ""
    return Listing({"contacts": rows}, (COLUMNS, rows), [Text(headings, cells, title)])
