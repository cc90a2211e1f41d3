"""The rule that times a plan's pairings, in either unit."""

import numpy as np

from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.mission.settlement import Gains

_EARLY_SHARE = 0.5


def paired_early(
    mission: Mission, opening: Accounts, gains: Gains, pairings: tuple[Pairing, ...]
) -> tuple[Pairing, ...]:
    """Bring part of each closing pairing forward, so that demands get key before the plan ends.

    A pairing cannot be undone, and cloud will change which are best, so the rest still waits.
    Each keeps pace with the clock and with the slower of its two pools. Each satellite's `gains`
    are in order of time.
    """
    if mission.timing_matters:  # the ILP has timed them already
        return pairings
    timed = []
    for _, satellite, demand, bits in pairings:
        ends = mission.ends[demand]
        ours = np.flatnonzero((gains.satellite == satellite) & np.isin(gains.target, ends))
        inflows = gains.bits[ours, None] * (gains.target[ours, None] == ends)
        levels = opening.pools[satellite, ends] + np.cumsum(inflows, axis=0)
        filled = (levels / np.maximum(levels[-1:], 1e-9)).min(axis=1)
        early = _EARLY_SHARE * bits * np.minimum(filled, gains.end_slot[ours] / mission.slots)
        steps = zip(gains.end_slot[ours].tolist(), np.diff(early, prepend=0).tolist(), strict=True)
        timed += [Pairing(slot, satellite, demand, step) for slot, step in steps if step > 0]
        timed.append(Pairing(mission.slots, satellite, demand, bits - float(early.max(initial=0))))
    return tuple(sorted(timed))
