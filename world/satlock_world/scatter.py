"""Good and bad nights: a contact mission with a drawn loss added to each of its passes."""

from dataclasses import replace

import numpy as np

from satlock_core.contacts.mission import ContactMission
from satlock_core.contacts.passes import LinkSlots, PassTable
from satlock_world.contact_passes import link_slots
from satlock_world.links.decoy_link import DecoyLink
from satlock_world.orbits.constellation import load_satellites
from satlock_world.orbits.geometry import Sites
from satlock_world.passes.downlinks import sample_links
from satlock_world.scenario.scenario import Scenario

_STREAM = 15  # keeps these draws apart from the others made with the same seed


class Scatter:
    """The links are sampled once, to draw any seed's losses. Outages do not change the draws."""

    def __init__(self, scenario: Scenario, link: DecoyLink) -> None:
        self._scenario, self._link = scenario, link
        sites, parts, etas, durations_s = Sites.of(scenario.stations), [], [], []
        for _, views in sample_links(scenario, load_satellites(scenario)):
            for view in views:
                allowed = view.duration_s.any(axis=1)
                parts.append(link_slots(link, sites, view))
                etas.append(view.eta[allowed])
                durations_s.append(view.duration_s[allowed])
        self._eta, self._duration_s = np.concatenate(etas), np.concatenate(durations_s)
        self._rows = rows = LinkSlots(*map(np.concatenate, zip(*parts, strict=True)))
        passes = PassTable.of(rows, scenario.slot_ms)
        self._passes = len(passes)
        # In the order of link and time, a row's pass is the last that begins no later.
        span = len(scenario.stations), scenario.slots
        begins = (passes.satellite * span[0] + passes.station) * span[1] + passes.first
        places = (rows.satellite * span[0] + rows.station) * span[1] + rows.slot
        order = np.argsort(begins)
        self._pass = order[np.searchsorted(begins[order], places, side="right") - 1]

    def drawn(self, mission: ContactMission, seed: int) -> ContactMission:
        """Return the mission with what its passes count on this seed's nights."""
        rng = np.random.default_rng([_STREAM, seed])
        loss_db = rng.normal(0, self._link.scatter_db, self._passes)
        eta = np.minimum(1.0, self._eta * 10 ** (-loss_db[self._pass, None] / 10))
        rows = self._rows._replace(counts=self._link.counts(eta, self._duration_s).T)
        scenario = self._scenario  # a flight in real time has moved the mission's own clock
        whole = replace(mission, start_ms=scenario.start_ms, slot_ms=scenario.slot_ms)
        drawn = whole.with_link_slots(rows, mission.slots).without(scenario.outages)
        return replace(mission, passes=drawn.passes, options=drawn.options)
