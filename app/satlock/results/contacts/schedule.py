"""A schedule of contacts as rows, and a plan's contacts and unused passes as `show` prints them."""

from typing import Any

import numpy as np

from satlock.results.contacts import left_out as omitted
from satlock.results.formatting import clock, date_and_clock, degrees, key_unit, whole_percent
from satlock.results.tables import DOWNLINKED, Listing, Rows, Text
from satlock_core.arrays import NONE
from satlock_core.contacts.contact import Contacts
from satlock_core.contacts.mission import ContactMission, as_contacts
from satlock_core.contacts.scoring import (
    chance_of_clear,
    contact_yields,
    expected_yields,
    score_contacts,
)
from satlock_core.mission.outlook import Outlook
from satlock_core.plan.plan import Plan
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
_LEFT_OUT_SHOWN = 10


def contact_rows(
    mission: ContactMission, outlook: Outlook, contacts: Contacts
) -> list[dict[str, Any]]:
    """Return a row for each contact.

    The angles are those after the setup, so a contact that ends in its setup has none.
    """
    passes, rows = mission.passes, []
    bits = contact_yields(mission, np.broadcast_to(True, outlook.clear_chance.shape), contacts)
    cloud = 1 - chance_of_clear(mission, outlook, contacts)
    for index, p in enumerate(mission.pass_of(contacts).tolist()):
        contact = contacts.one(index)
        setup = mission.contact_rules.setup_slots[contact.station]
        angles: list[float | None] = [None] * 3
        if p != NONE:
            first = max(contact.start + setup, passes.first[p])
            seen = passes.row_of_slot_0[p] + np.arange(first, contact.end)
            look = passes.look_deg[seen[passes.light[seen] > 0]].round(1).tolist()
            if look:
                angles = [look[0][0], look[-1][0], max(elevation for _, elevation in look)]
        values = (
            mission.satellites[contact.satellite],
            mission.stations[contact.station],
            iso(mission.time_ms(contact.start)),
            iso(mission.time_ms(contact.end)),
            setup * mission.slot_ms / 1000,
            *angles,
            int(bits[index]),
            round(float(cloud[index]), 3),
        )
        rows.append(dict(zip(COLUMNS, values, strict=True)))
    return rows


def listing(plan: Plan, left_out: bool) -> Listing:
    """Return a plan's contacts and its best unused passes, or with `left_out` every unused pass."""
    mission, contacts = as_contacts(plan.mission), Contacts.of(plan.schedule)
    rows = contact_rows(mission, plan.outlook, contacts)
    bits = expected_yields(mission, plan.outlook, contacts)
    closing = score_contacts(mission, contacts, bits, plan.pairings, plan.opening).accounts
    unused = omitted.LeftOutOfPlan(mission, plan.outlook, contacts, plan.opening, closing).rows()
    json, tally = {"contacts": rows, "left_out": unused}, omitted.tally(unused)
    if left_out:
        return Listing(
            json, (omitted.COLUMNS, unused), [_passes_text(unused, f"{tally}\n{DOWNLINKED}")]
        )
    text = [_contacts_text(rows)]
    if best := omitted.with_most_key(unused, _LEFT_OUT_SHOWN):
        text.append(_passes_text(best, f"\n{tally}\nThese are the best; --left-out lists all."))
    return Listing(json, (COLUMNS, rows), text)


def _contacts_text(rows: Rows) -> Text:
    key = key_unit(row["clear_sky_bits"] for row in rows)
    cells = [
        (
            date_and_clock(row["start"]),
            clock(row["end"]),
            row["satellite"],
            row["station"],
            f"{degrees(row['start_azimuth_deg'])} to {degrees(row['end_azimuth_deg']):>4}",
            degrees(row["max_elevation_deg"]),
            key(row["clear_sky_bits"]),
            whole_percent(row["cloud_chance"]),
        )
        for row in rows
    ]
    headings = "Start (UTC)", "End", "Satellite", "Station", ">Azimuth", ">Highest", ">If clear"
    title = f"Contacts: {len(rows)}. Each starts with its setup.\n{DOWNLINKED}"
    return Text((*headings, ">Cloud"), cells, title)


def _passes_text(rows: Rows, title: str) -> Text:
    key = key_unit(row["clear_sky_bits"] for row in rows)
    cells = [
        (
            date_and_clock(row["start"]),
            row["satellite"],
            row["station"],
            degrees(row["max_elevation_deg"]),
            key(row["clear_sky_bits"]),
            whole_percent(row["cloud_chance"]),
            row["why"],
        )
        for row in rows
    ]
    headings = "Start (UTC)", "Satellite", "Station", ">Highest", ">If clear", ">Cloud", "Why"
    return Text(headings, cells, title)
