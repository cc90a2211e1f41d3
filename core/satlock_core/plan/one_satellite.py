"""A plan cut down to one satellite, which is all that a controller on board needs."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from satlock_core.arrays import NONE, Floats, Ints, expand
from satlock_core.contacts.contact import Contacts
from satlock_core.contacts.mission import as_contacts
from satlock_core.contacts.passes import PassTable
from satlock_core.contacts.reservations import Reservations, kept_in
from satlock_core.errors import InputError, suggest
from satlock_core.mission.mission import Mission
from satlock_core.plan.plan import Plan
from satlock_core.times import now_ms


def for_satellite(plan: Plan, name: str, reservations: Reservations | None = None) -> Plan:
    """Return a plan cut down to one satellite.

    Its stations, demands, outlook and certificate stay those of the whole mission.

    Without the ground's `reservations`, the plan's own contacts are reserved. They are not firm,
    since another satellite may hold another plan.
    """
    whole = plan.mission
    if not whole.relay.pooled_stations:
        raise InputError(
            f"{whole.name}: under live relay the satellites share each demand slot by slot, so "
            'a plan cannot be cut down to one; send it whole, or plan with relay = "stored"'
        )
    if name not in whole.satellite_index:
        raise InputError(f"the plan has no satellite {name!r}; {suggest(name, whole.satellites)}")
    if whole.coverage.has_gaps:  # on board, the terminal always hears
        whole = as_contacts(whole).without_radio()
        plan = replace(plan, mission=whole)
    if len(whole.satellites) == 1:
        return plan
    own = whole.satellite_index[name]
    mission, schedule = {"slot": _own_slots, "contact": _own_contacts}[whole.unit](plan, own)
    opening = replace(plan.opening, pools=plan.opening.pools[[own]])
    if whole.has_use:
        share = _share_of_use(whole, own)
        demands = (
            replace(one, use_bits_per_day=one.use_bits_per_day * part)
            for one, part in zip(whole.demands, share.tolist(), strict=True)
        )
        mission = replace(mission, demands=tuple(demands))
        opening = replace(opening, stock=opening.stock * share)
    pairings = tuple(one._replace(satellite=0) for one in plan.pairings if one.satellite == own)
    expected_bits = np.zeros(len(whole.demands))
    for pairing in pairings:
        expected_bits[pairing.demand] += pairing.bits
    if reservations is None:
        reservations = Reservations(firm=False)
        if whole.unit == "contact":
            reservations.extend(whole, plan.schedule)
    sharing = reservations.sharing(whole, name)
    return replace(
        plan,
        mission=mission,
        opening=opening,
        schedule=schedule,
        pairings=pairings,
        expected_bits=expected_bits,
        pool_prices=plan.pool_prices[[own]],
        sharing=sharing if whole.unit == "contact" else None,
    )


def part_to_upload(plan: Plan, name: str, reservations: Path | None = None) -> Plan:
    """Return what an operator sends to the controller on board one satellite.

    With the file of the ground's `reservations`, the plan's are added to it, and are firm.
    """
    whole = plan.mission
    if reservations is None or whole.unit != "contact" or len(whole.satellites) == 1:
        return for_satellite(plan, name)
    with kept_in(reservations) as kept:
        kept.forget(min(now_ms(), whole.start_ms))
        kept.extend(whole, plan.schedule)
        return for_satellite(plan, name, kept)


def is_cut_down_to(mission: Mission, name: str) -> bool:
    """Return whether a controller on board this satellite can fly the mission as it stands."""
    alone = mission.unit == "contact" and mission.satellites == (name,)
    return alone and not mission.coverage.has_gaps


def _share_of_use(whole: Mission, own: int) -> Floats:
    """Return the share [demands] of each demand's use and stock that one satellite serves.

    Satellites cannot see each other's pairings, so each needs a share of its own. It follows the
    key that a clear sky offers each, and is never 0.
    """
    table, offered = whole.options, np.ones((len(whole.satellites), len(whole.stations)))
    np.add.at(offered, (table.satellites[:, 0], table.target), table.bits)
    pairable = offered[:, whole.ends].min(axis=2)
    return np.asarray(pairable[own] / pairable.sum(axis=0))


def _own_options(whole: Mission, own: int) -> Mission:
    table, geometry = whole.options.only(whole.options.satellites[:, 0] == own), whole.geometry
    return replace(
        whole,
        satellites=(whole.satellites[own],),
        options=replace(table, satellites=np.where(table.satellites == NONE, NONE, 0)),
        geometry=geometry and replace(geometry, tles=(geometry.tles[own],)),
    )


def _own_slots(plan: Plan, own: int) -> tuple[Mission, Ints]:
    kept = np.flatnonzero(plan.mission.options.satellites[:, 0] == own)
    return _own_options(plan.mission, own), np.flatnonzero(np.isin(kept, plan.schedule))


def _own_contacts(plan: Plan, own: int) -> tuple[Mission, Ints]:
    whole = as_contacts(plan.mission)
    passes, name = whole.passes, whole.satellites[own]
    kept = np.flatnonzero(passes.satellite == own)
    first, end = passes.first[kept], passes.end[kept]
    _, rows = expand(passes.row_of_slot_0[kept] + first, end - first)
    mission = replace(
        as_contacts(_own_options(whole, own)),
        passes=PassTable(
            satellite=np.zeros_like(kept),
            station=passes.station[kept],
            opens=passes.opens[kept],
            first=first,
            end=end,
            counts=passes.counts[rows],
            look_deg=passes.look_deg[rows],
        ),
        lost_passes=tuple(lost for lost in whole.lost_passes if lost.satellite == name),
    )
    contacts = Contacts.of(plan.schedule)
    contacts = contacts.at(contacts.satellite == own)
    return mission, contacts._replace(satellite=np.zeros_like(contacts.satellite)).rows()
