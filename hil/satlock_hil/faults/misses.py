"""Faults that test nothing, since they act only through a link and none is there.

The other kinds bear on heartbeats, readings or the controller itself, even while it is idle.
"""

import math
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Ints
from satlock_core.contacts.contact import Contacts
from satlock_core.contacts.mission import LEAD_MS, ContactMission
from satlock_core.mission.mission import Mission
from satlock_core.times import iso
from satlock_hil.faults.fault import AT_LINKS, Fault

_OF_THE_SKY = ("cloud", "stuck-sensor")
_REPORTING_SLOTS = 2  # from a link's end, until its report has gone


class _Links(NamedTuple):
    satellites: Ints
    stations: Ints
    """The satellites and the stations both have the shape [links, 1 or 2]."""
    start: Ints
    collecting: Ints
    """This is the first slot after the setup."""
    end: Ints


def misses_every_pass(fault: Fault, mission: Mission) -> bool:
    """Return whether a fault can touch no link, whatever the sky and the controller's choices."""
    if isinstance(mission, ContactMission):
        passes = mission.passes
        offered = Contacts(
            passes.satellite, passes.station, mission.earliest_start, passes.end
        ).rows()
    else:
        offered = np.arange(len(mission.options))
    return _misses(fault, mission, _links(mission, offered))


def misses_every_order(fault: Fault, mission: Mission, chosen: Ints) -> bool:
    """Return whether a fault at a link touched none that was ordered.

    A fault of the sky is not judged, since it may be why nothing was ordered.
    """
    return fault.kind in AT_LINKS and _misses(fault, mission, _links(mission, chosen))


def in_words(fault: Fault, mission: Mission) -> str:
    named = f" on {fault.satellite}" if fault.satellite else ""
    named += f" at {fault.station}" if fault.station else ""
    start, end = (iso(mission.time_ms(min(n, mission.slots))) for n in (fault.slot, fault.end_slot))
    return f"{fault.kind}{named} from {start} to {end}"


def _links(mission: Mission, choices: Ints) -> _Links:
    if isinstance(mission, ContactMission):
        contacts = Contacts.of(choices)
        ends = contacts.satellite[:, None], contacts.station[:, None]
        collecting = contacts.start + mission.setup_slots[contacts.station]
        return _Links(*ends, contacts.start, collecting, contacts.end)
    table, slot = mission.options, mission.options.slot[choices]
    return _Links(table.satellites[choices], table.stations[choices], slot, slot, slot + 1)


def _misses(fault: Fault, mission: Mission, links: _Links) -> bool:
    first, end = links.start, links.end
    if fault.kind in ("eavesdropper", "short-block"):
        first = links.collecting
    elif fault.kind in _OF_THE_SKY:  # the sky before a pass bears on the decision
        first = first - math.ceil(LEAD_MS / mission.slot_ms)
    elif fault.kind == "late-reports":
        end = end + (mission.slots if mission.coverage.has_gaps else _REPORTING_SLOTS)
    elif fault.kind != "failed-acquisition":
        return False
    touched = np.maximum(first, fault.slot) < np.minimum(end, min(fault.end_slot, mission.slots))
    if fault.satellite:
        touched &= (links.satellites == mission.satellite_index[fault.satellite]).any(axis=1)
    if fault.station:
        touched &= (links.stations == mission.stations.index(fault.station)).any(axis=1)
    return not touched.any()
