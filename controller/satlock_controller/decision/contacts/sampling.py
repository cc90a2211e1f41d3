"""Pools' prices under sampled skies.

For each sky, find the duals of a small programme: share each satellite's coming periods among the
clear passes, and pair what the pools then hold. Periods go to the most valuable key, averaged
over the rounds.
"""

import math
from typing import NamedTuple

import numpy as np

from satlock_controller.decision.belief import clear_given
from satlock_controller.decision.contacts.pass_arrays import PassArrays
from satlock_controller.decision.contacts.prospects import Prospects
from satlock_controller.decision.kernels import kernel, routine
from satlock_controller.decision.pool_prices import pair
from satlock_core.arrays import Bools, Floats, Ints

ROUNDS = 16
_AFTER_FAIRNESS = 0.01  # under max-min, the worth of a bit for the total, against 1 for the floor
_MOST_URGENCY = 3.0  # a bit toward an unmet minimum is worth up to e³ of the heaviest demand's


class Demands(NamedTuple):
    ends: Ints
    weights: Floats
    """[demands] The weights, scaled so that the heaviest is 1."""
    min_bits: Floats
    levelled: Bools
    """[demands] Under max-min, whether each demand could get key. Otherwise all are False."""


class Holdings(NamedTuple):
    """The key that the satellites to be priced hold, and where their prospects begin."""

    satellites: Ints
    first_row: Ints
    """[satellites] Each satellite's first row of the prospects that is still to come."""
    held: Floats
    """[satellites, stations] The key in each pool."""
    spread_bits: Floats
    """[satellites] The surplus that lowers a pool's price by a factor of e."""
    delivered: Floats


@kernel
def sample_skies(arrays: PassArrays, slot: int, clear: Floats, draws: Floats) -> Bools:
    """Return whether each pass is clear at its middle, for `draws` [samples, passes]."""
    skies = np.zeros(draws.shape, np.bool_)
    latest, seen_at = np.full(len(clear), -1), np.full(len(clear), slot)
    for p in range(len(arrays.end)):
        if arrays.end[p] > slot:
            station, middle = arrays.station[p], (max(slot, arrays.first[p]) + arrays.end[p]) // 2
            if_clear = clear_given(arrays, station, 1.0, seen_at[station], middle)
            if_blocked = clear_given(arrays, station, 0.0, seen_at[station], middle)
            for sample in range(len(draws)):
                seen = clear[station] if latest[station] < 0 else skies[sample, latest[station]]
                skies[sample, p] = draws[sample, p] < seen * if_clear + (1.0 - seen) * if_blocked
            latest[station], seen_at[station] = p, middle
    return skies


@kernel
def sampled_prices(
    prospects: Prospects, demands: Demands, holdings: Holdings, skies: Bools, flat: Floats
) -> Floats:
    """Return the prices [satellites, stations] as a mean over `skies`, starting from `flat`."""
    shape, count = holdings.held.shape, len(demands.weights)
    mean, prices, coming = np.zeros(shape), np.empty(shape), np.zeros(shape)
    growth = np.empty((shape[0], count))
    coupled = False
    for demand in range(count):
        coupled |= demands.levelled[demand] or demands.min_bits[demand] > holdings.delivered[demand]
    for sky in skies:
        values, pressure = demands.weights.copy(), np.zeros((2, count))
        growth.fill(1.0)
        for i in range(shape[0]):
            for station in range(shape[1]):
                prices[i, station] = flat[station]
        for turn in range(ROUNDS):
            for i in range(shape[0]):
                end_row = prospects.satellite_start[holdings.satellites[i] + 1]
                rows = holdings.first_row[i], end_row
                _share_periods(prospects, rows, sky, prices[i], 2 / (turn + 2), coming[i])
                for station in range(shape[1]):
                    spreads = (
                        holdings.held[i, station] + coming[i, station]
                    ) / holdings.spread_bits[i]
                    prices[i, station] = flat[station] * math.exp(-min(spreads, 300.0))
                pair(demands.ends, values, growth[i], prices[i])
                if 2 * turn >= ROUNDS:
                    for station in range(shape[1]):
                        mean[i, station] += prices[i, station] * 2 / (ROUNDS * len(skies))
            if coupled:
                _revalue(demands, holdings, growth, 4 / (turn + 4), pressure, values)
    return mean


@routine
def _share_periods(
    prospects: Prospects,
    rows: tuple[int, int],
    sky: Bools,
    prices: Floats,
    step: float,
    coming: Floats,
) -> None:
    """Move `coming` [stations] by a `step` toward giving each period to its most valuable pass."""
    for station in range(len(coming)):
        coming[station] *= 1 - step
    best, best_value = -1, 0.0
    for row in range(rows[0], rows[1]):
        value = sky[prospects.of_pass[row]] * prospects.bits[row] * prices[prospects.station[row]]
        if value > best_value:
            best, best_value = row, value
        if best >= 0 and (row + 1 == rows[1] or prospects.period[row + 1] != prospects.period[row]):
            coming[prospects.station[best]] += step * prospects.bits[best]
            best, best_value = -1, 0.0


@routine
def _revalue(
    demands: Demands,
    holdings: Holdings,
    growth: Floats,
    step: float,
    pressure: Floats,
    values: Floats,
) -> None:
    """Raise the `values` of demands that would miss their minimum, or be worst off under max-min.

    `pressure` holds the logarithm of each of those two rises.
    """
    totals, level, levelled = holdings.delivered.copy(), 0.0, 0
    for demand in range(len(totals)):
        for i in range(len(growth)):
            totals[demand] += holdings.spread_bits[i] * math.log(growth[i, demand])
        level += totals[demand] * demands.levelled[demand]
        levelled += demands.levelled[demand]
    level, mass, spread_bits = level / max(1, levelled), 0.0, 0.0
    for bits in holdings.spread_bits:
        spread_bits += bits
    for demand in range(len(totals)):
        if demands.min_bits[demand] > holdings.delivered[demand]:
            short = (demands.min_bits[demand] + spread_bits - totals[demand]) / spread_bits
            risen = pressure[0, demand] + step * max(-1.0, min(short, 1.0))
            pressure[0, demand] = max(0.0, min(risen, _MOST_URGENCY))
        if demands.levelled[demand]:
            pressure[1, demand] += step * max(
                -2.0, min((level - totals[demand]) / spread_bits, 2.0)
            )
            mass += math.exp(pressure[1, demand])
    for demand in range(len(totals)):
        values[demand] = math.exp(pressure[0, demand]) - 1
        values[demand] += demands.weights[demand] * (_AFTER_FAIRNESS if levelled else 1.0)
        if demands.levelled[demand]:
            values[demand] += levelled * math.exp(pressure[1, demand]) / mass
