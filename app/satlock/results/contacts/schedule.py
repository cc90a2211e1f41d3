"""A plan's contacts, and the passes that it leaves out, as `show` prints them."""

from satlock.results.contacts import left_out as omitted
from satlock.results.contacts.rows import COLUMNS, contact_rows
from satlock.results.tables import Listing, Rows, Text
from satlock.results.units import amount, clock, date_and_clock, degrees, whole_percent
from satlock_core.contacts.mission import as_contacts
from satlock_core.contacts.scoring import expected_yields, score_contacts
from satlock_core.plan.plan import Plan

_LEFT_OUT_SHOWN = 10


def listing(plan: Plan, left_out: bool) -> Listing:
    mission, contacts = as_contacts(plan.mission), plan.schedule
    rows = contact_rows(mission, plan.outlook, contacts)
    bits = expected_yields(mission, plan.outlook, contacts)
    closing = score_contacts(mission, contacts, bits, plan.pairings, plan.opening).accounts
    unused = omitted.LeftOutOfPlan(mission, plan.outlook, contacts, plan.opening, closing).rows()
    json, tally = {"contacts": rows, "left_out": unused}, omitted.tally(unused)
    if left_out:
        return Listing(json, (omitted.COLUMNS, unused), [_passes_text(unused, tally)])
    text = [_contacts_text(rows)]
    if best := omitted.largest(unused, _LEFT_OUT_SHOWN):
        text.append(_passes_text(best, f"\n{tally}\nThese are the best; --left-out lists all."))
    return Listing(json, (COLUMNS, rows), text)


def _contacts_text(rows: Rows) -> Text:
    cells = [
        (
            date_and_clock(row["start"]),
            clock(row["end"]),
            row["satellite"],
            row["station"],
            f"{degrees(row['start_azimuth_deg'])} to {degrees(row['end_azimuth_deg']):>4}",
            degrees(row["max_elevation_deg"]),
            amount(row["clear_sky_bits"]),
            whole_percent(row["cloud_chance"]),
        )
        for row in rows
    ]
    headings = "Start (UTC)", "End", "Satellite", "Station", ">Azimuth", ">Highest", ">If clear"
    return Text((*headings, ">Cloud"), cells, f"Contacts: {len(rows)}. Each starts with its setup.")


def _passes_text(rows: Rows, title: str) -> Text:
    cells = [
        (
            date_and_clock(row["start"]),
            row["satellite"],
            row["station"],
            degrees(row["max_elevation_deg"]),
            amount(row["clear_sky_bits"]),
            whole_percent(row["cloud_chance"]),
            row["why"],
        )
        for row in rows
    ]
    headings = "Start (UTC)", "Satellite", "Station", ">Highest", ">If clear", ">Cloud", "Why"
    return Text(headings, cells, title)
