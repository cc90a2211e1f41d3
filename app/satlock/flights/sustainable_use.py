"""The sizing question: how much steady use a mission can supply for a given share of the time."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from satlock.flights.sky_flights import SkyFlights
from satlock_core.arrays import Floats
from satlock_core.mission.settlement import Score
from satlock_core.mission.stock import supplied_share
from satlock_core.times import DAY_MS

_TOLERANCE = 1.02
_LEAST, _MOST = 2.0**-10, 2.0**20
_NEARLY_ALL = 0.9

OverSkies = Callable[[Callable[[int], Floats]], list[Floats]]


class Limit(NamedTuple):
    """What keeps a sustainable use from being larger."""

    limiting_demand: str
    opening_stock: Literal["carries", "runs-out"] | None
    """How that demand's opening stock decides the answer, if it does: it meets most of the use by
    itself, or it runs out before the first delivery for nearly all the dry time that is allowed."""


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


def limit_of(
    flights: SkyFlights, factor: float, availability: float, over_skies: OverSkies
) -> Limit:
    """Return what limits a sustainable `factor`, from flying a little more use than that."""
    mission, beyond = flights.ground.mission, with_use(flights, max(factor * _TOLERANCE, _LEAST))
    supplied, waiting, bits = np.mean(over_skies(partial(_supply_by_seed, beyond)), axis=0).T
    worst = int(supplied.argmin())
    demand = [one for one in mission.demands if one.use_bits_per_day][worst]
    if bits[worst] >= 1 and waiting[worst] > _NEARLY_ALL * (1 - availability):
        return Limit(demand.name, "runs-out")
    supplied_days = availability * (mission.end_ms - mission.start_ms) / DAY_MS
    carries = demand.stock_bits > factor * demand.use_bits_per_day * supplied_days / 2 > 0
    return Limit(demand.name, "carries" if carries else None)


def _supply_by_seed(flights: SkyFlights, seed: int) -> Floats:
    """Return a row for each demand with a use: the share of the time that it was supplied, the
    share that it was dry before its first delivery, and the bits that it got.
    """
    score, rows = flights.scores(seed)[0], []
    for k, history in score.stocks.items():
        first = next((a for a, b in pairwise(history) if b.bits > a.bits), history[-1])
        waiting = first.dry_ms / (history[-1].time_ms - history[0].time_ms)
        rows.append((supplied_share(history), waiting, score.accounts.delivered[k]))
    return np.array(rows)
