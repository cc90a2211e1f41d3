"""The sizing question: how much steady use a mission can supply for a given share of the time."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from satlock.flights.sky_flights import SkyFlights
from satlock_core.arrays import Floats
from satlock_core.mission.settlement import Score
from satlock_core.mission.stock import supplied_share

_TOLERANCE = 1.02
_LEAST, _MOST = 2.0**-10, 2.0**20


def supplied_shares(score: Score) -> list[float]:
    """Return, for each demand with a use, the share of the time in which it had some stock."""
    return list(map(supplied_share, score.stocks.values()))


def shares_by_seed(flights: SkyFlights, seed: int) -> Floats:
    return np.array(supplied_shares(flights.scores(seed)[0]))


def with_use(flights: SkyFlights, factor: float) -> SkyFlights:
    """Return the flights with every demand's use times `factor`, from the same opening stock."""
    mission = flights.ground.mission
    demands = (replace(d, use_bits_per_day=d.use_bits_per_day * factor) for d in mission.demands)
    ground = replace(flights.ground, mission=replace(mission, demands=tuple(demands)))
    return replace(flights, ground=ground, plan=ground.first_plan())


def largest_factor(holds: Callable[[float], bool], holds_at_one: bool) -> float:
    """Return a factor that holds, within 2% of one that does not; or 0 if none over 0.001 does.

    Use changes what the controller does, so each factor has to be flown.
    """
    low, high = (1.0, 2.0) if holds_at_one else (0.5, 1.0)
    while holds_at_one and high < _MOST and holds(high):
        low, high = high, 2 * high
    while not holds_at_one and not holds(low):
        if low <= _LEAST:
            return 0.0
        low, high = low / 2, low
    while high > low * _TOLERANCE:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
