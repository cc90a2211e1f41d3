"""The smoothed pairing of one satellite's pools, which gives their prices in a sampled sky.

A pool's price falls exponentially with its surplus. Each pairing is scaled until its demand is
worth just what its two pools cost.
"""

import numpy as np

from satlock_controller.decision.kernels import routine
from satlock_core.arrays import Floats, Ints
from satlock_core.mission.mission import Mission

_SWEEPS = 2


def flat_prices(mission: Mission) -> Floats:
    """Return prices [satellites, stations] of half the weight of each station's heaviest demand.

    The highest is ½.
    """
    prices = np.zeros(len(mission.stations))
    np.maximum.at(prices, mission.ends, mission.weights[:, None] / mission.weights.max() / 2)
    return np.tile(prices, (len(mission.satellites), 1))


@routine
def pair(ends: Ints, values: Floats, growth: Floats, prices: Floats) -> None:
    """Adjust the pairings in `growth`, and turn `prices` with nothing paired into those after them.

    `growth` [demands] is e to the power of the bits paired, in spreads.
    """
    for demand in range(len(values)):
        prices[ends[demand, 0]] *= growth[demand]
        prices[ends[demand, 1]] *= growth[demand]
    for _ in range(_SWEEPS):
        for demand in range(len(values)):
            a, b = ends[demand, 0], ends[demand, 1]
            factor = max(values[demand] / (prices[a] + prices[b] + 1e-200), 1 / growth[demand])
            growth[demand] *= factor
            prices[a] *= factor
            prices[b] *= factor
