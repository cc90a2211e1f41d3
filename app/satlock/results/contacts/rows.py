"""Contacts as rows."""

from typing import Any

import numpy as np

from satlock_core.arrays import NONE, Ints
from satlock_core.contacts.mission import ContactMission
from satlock_core.contacts.scoring import chance_of_clear, contact_yields
from satlock_core.mission.outlook import Outlook
from satlock_core.times import iso

COLUMNS = (
    "satellite",
    "station",
    "start",
    "end",
    "setup_s",
    "start_azimuth_deg",
    "end_azimuth_deg",
    "max_elevation_deg",
    "clear_sky_bits",
    "cloud_chance",
)


def contact_rows(mission: ContactMission, outlook: Outlook, contacts: Ints) -> list[dict[str, Any]]:
    """The angles are those after the setup, so a contact that ends in its setup has none."""
    passes, rows = mission.passes, []
    bits = contact_yields(mission, np.broadcast_to(True, outlook.clear_chance.shape), contacts)
    cloud = 1 - chance_of_clear(mission, outlook, contacts)
    for index, p in enumerate(mission.pass_of(contacts).tolist()):
        satellite, station, start, end = contacts[index].tolist()
        setup = mission.contact_rules.setup_slots[station]
        angles: list[float | None] = [None] * 3
        if p != NONE:
            seen = passes.row_of_slot_0[p] + np.arange(max(start + setup, passes.first[p]), end)
            look = passes.look_deg[seen[passes.counts[seen, 0] > 0]].round(1).tolist()
            if look:
                angles = [look[0][0], look[-1][0], max(elevation for _, elevation in look)]
        values = (
            mission.satellites[satellite],
            mission.stations[station],
            iso(mission.time_ms(start)),
            iso(mission.time_ms(end)),
            setup * mission.slot_ms / 1000,
            *angles,
            int(bits[index]),
            round(float(cloud[index]), 3),
        )
        rows.append(dict(zip(COLUMNS, values, strict=True)))
    return rows
