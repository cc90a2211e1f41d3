"""The key that each pool may still receive, coarse enough to be sampled many times."""

from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Floats, Ints, expand
from satlock_core.contacts.mission import ContactMission

PERIOD_MS = 60_000
_AFTER_SETUP = 0.85  # what is left of a pass's key, for the setups that sharing out periods ignores


class Prospects(NamedTuple):
    """The key on offer, with a row for each pass in each period, by satellite and then period."""

    period: Ints
    of_pass: Ints
    station: Ints
    bits: Floats
    """The period's share of the pass's key, under a clear sky."""
    satellite_start: Ints
    """[satellites + 1] Each satellite's first row."""


def period_slots(mission: ContactMission) -> int:
    return max(1, PERIOD_MS // mission.slot_ms)


def prospects_of(mission: ContactMission) -> Prospects:
    """Return the prospects. Where terminals run short, each satellite expects a part of the key."""
    passes, length = mission.passes, period_slots(mission)
    which, slot = expand(passes.first, passes.end - passes.first)
    station, light = passes.station[which], passes.light
    per_pass = np.bincount(which, light, len(passes))
    per_pass[per_pass == 0] = 1  # a dark pass has no key to share out
    bits = _AFTER_SETUP * mission.options.bits[which] * light / per_pass[which]
    _, place, rivals = np.unique(
        station * mission.slots + slot, return_inverse=True, return_counts=True
    )
    bits *= np.minimum(1, np.array(mission.terminals)[station] / rivals[place]) ** 0.5
    _, head, row = np.unique(
        which * mission.slots + slot // length, return_index=True, return_inverse=True
    )
    of_pass, period, summed = which[head], slot[head] // length, np.bincount(row, bits)
    order = np.lexsort((period, passes.satellite[of_pass]))
    order = order[summed[order] > 0]
    of_pass = of_pass[order]
    starts = np.searchsorted(passes.satellite[of_pass], np.arange(len(mission.satellites) + 1))
    return Prospects(
        period[order], of_pass, passes.station[of_pass], summed[order].astype(float), starts
    )
