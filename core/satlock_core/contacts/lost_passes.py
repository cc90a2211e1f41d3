"""The passes that outages took, kept so that a plan can say why it lacks them. No rule uses it."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from satlock_core.contacts.mission import ContactMission


@dataclass(frozen=True)
class LostPass:
    satellite: str
    station: str
    start_ms: int
    end_ms: int
    max_elevation_deg: float
    clear_sky_bits: int


def with_lost_passes(after: "ContactMission", before: "ContactMission") -> "ContactMission":
    """Note each pass that could give key `before`, and of which no part can give any `after`."""
    left, passes = after.passes, before.passes
    parts = np.stack([left.satellite, left.station, left.first, left.end], axis=1)
    kept = before.pass_of(parts[after.options.bits > 0])
    lost = []
    for p in np.setdiff1d(np.flatnonzero(before.options.bits), kept):
        first, end, row = int(passes.first[p]), int(passes.end[p]), passes.row_of_slot_0[p]
        lost.append(
            LostPass(
                before.satellites[passes.satellite[p]],
                before.stations[passes.station[p]],
                before.time_ms(first),
                before.time_ms(end),
                float(passes.look_deg[row + first : row + end, 1].max()),
                int(before.options.bits[p]),
            )
        )
    return replace(after, lost_passes=(*before.lost_passes, *lost))
