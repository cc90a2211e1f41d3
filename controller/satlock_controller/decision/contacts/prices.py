"""What one more bit in each pool is worth."""

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.mission.mission import Mission


def flat_prices(mission: Mission) -> Floats:
    """[satellites, stations] Half the weight of the station's heaviest demand, the most being ½."""
    prices = np.zeros(len(mission.stations))
    np.maximum.at(prices, mission.ends, mission.weights[:, None] / mission.weights.max() / 2)
    return np.tile(prices, (len(mission.satellites), 1))
