"""The passes of a contact mission, with what each link would count in each of their slots."""

import math
from dataclasses import fields

import numpy as np

from satlock_core import limits
from satlock_core.contacts.mission import ContactMission, ContactRules
from satlock_core.contacts.passes import LinkSlots, PassTable
from satlock_core.errors import InputError
from satlock_core.mission.mission import Mission
from satlock_world.links.decoy_link import DecoyLink
from satlock_world.orbits.ephemeris import Orbit
from satlock_world.orbits.geometry import Sites
from satlock_world.passes.downlinks import LinkSamples, sample_links
from satlock_world.radio_spans import find_radio
from satlock_world.scenario.scenario import Scenario
from satlock_world.slot_options import check_size


def with_passes(mission: Mission, scenario: Scenario, satellites: list[Orbit]) -> Mission:
    link, sites = scenario.link, Sites.of(scenario.stations)
    assert isinstance(link, DecoyLink)
    parts: list[LinkSlots] = []
    for end_slot, views in sample_links(scenario, satellites):
        parts += (link_slots(link, sites, view) for view in views)
        check_size(scenario, sum(len(part.slot) for part in parts), end_slot)
    rows = LinkSlots(*map(np.concatenate, zip(*parts, strict=True)))
    passes = PassTable.of(rows, mission.slot_ms)
    lengths = passes.end - passes.first
    if lengths.max(initial=0) > limits.PASS_SLOTS or lengths @ lengths / 2 > limits.INTERVALS:
        raise InputError(
            f"{scenario.name}: passes of up to {lengths.max():,} slots, with "
            f"{lengths @ lengths // 2:,} intervals in all, exceed the limit of "
            f"{limits.PASS_SLOTS:,} or of {limits.INTERVALS:,}; "
            "lengthen slot_s, or shorten duration_s"
        )
    given = {field.name: getattr(mission, field.name) for field in fields(mission)}
    rules, radio = _rules(scenario, link), find_radio(scenario, satellites)
    unsized = ContactMission(**given, contact_rules=rules, passes=passes, radio=radio)
    return unsized.with_link_slots(rows, scenario.slots)


def link_slots(link: DecoyLink, sites: Sites, view: LinkSamples) -> LinkSlots:
    allowed = view.duration_s.any(axis=1)
    position_km, slot = view.position_km[allowed], view.slot[allowed]
    elevation_deg = np.degrees(np.arcsin(sites.look(view.station, position_km)[0].clip(-1, 1)))
    return LinkSlots(
        satellite=view.satellite[allowed],
        station=np.full(len(slot), view.station),
        slot=slot,
        opens=np.zeros_like(slot),
        counts=link.counts(view.eta[allowed], view.duration_s[allowed]).T,
        look_deg=np.stack([sites.azimuth_deg(view.station, position_km), elevation_deg], axis=1),
    )


def _rules(scenario: Scenario, link: DecoyLink) -> ContactRules:
    def slots(seconds: float) -> int:
        return math.ceil(round(seconds / scenario.slot_s, 6))

    rules = scenario.rules
    setups = tuple(slots(max(rules.setup_s, s.setup_s or 0)) for s in scenario.stations)
    longest = None
    if rules.max_contact_s is not None:
        longest = math.floor(round(rules.max_contact_s / scenario.slot_s, 6))
        if longest <= min(setups):
            raise InputError(
                f"{scenario.name}: rules.max_contact_s leaves no slot after the setup; raise it to "
                f"at least {(min(setups) + 1) * scenario.slot_s:g}"
            )
    return ContactRules(setups, slots(rules.reacquire_s), longest, link.protocol, link.scatter_db)
