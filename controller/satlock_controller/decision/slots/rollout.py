"""What one satellite will have paired by the plan's end, after each choice that it has now.

For each sampled sky, its later downlinks and its pools' prices are fitted to each other in rounds:
take the best path through the downlinks at the present prices, blend it into the earlier paths,
and pair the pools that the blend gives. Every choice meets the same skies, so their luck cancels.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from satlock_controller.decision.belief import clear_given
from satlock_controller.decision.kernels import kernel, routine
from satlock_controller.decision.pool_prices import pair
from satlock_controller.decision.slots.option_arrays import OptionArrays
from satlock_core.arrays import NONE, Floats, Ints


class Downlinks(NamedTuple):
    """One satellite's later options, in order of time."""

    slot: Ints
    station: Ints
    bits: Floats
    cost: Floats
    """What each downlink's terminal would be worth to another satellite."""


class PairingTerms(NamedTuple):
    """What the pairing of a satellite's pools is worth."""

    ends: Ints
    weights: Floats
    flat: Floats
    """[stations] The price of a pool with no surplus."""
    spread_bits: float
    """The surplus that lowers a price by a factor of e."""


@kernel
def roll_out(
    fields: tuple[Any, ...],
    slot: int,
    clear: Floats,
    later: Downlinks,
    terms: PairingTerms,
    aims: Ints,
    pools: Floats,
    draws: Floats,
    rounds: int,
) -> Floats:
    """Return the value of what is paired after each choice [choices], as a mean over the samples.

    A choice points the satellite at its station in `aims`, or at NONE, and leaves its row of
    `pools`. `draws` is [any number, samples], from 0 to 1.
    """
    arrays, count = OptionArrays(*fields), len(later.slot)
    if_clear, if_blocked, seen_at = np.empty(count), np.empty(count), np.full(len(clear), slot)
    for row in range(count):
        station, then = later.station[row], later.slot[row]
        if_clear[row] = clear_given(arrays, station, 1.0, seen_at[station], then)
        if_blocked[row] = clear_given(arrays, station, 0.0, seen_at[station], then)
        seen_at[station] = then
    values: Floats = np.zeros(len(aims))
    samples = draws.shape[1]
    kept = Downlinks(later.slot.copy(), later.station.copy(), later.bits.copy(), later.cost.copy())
    for sample in range(samples):
        sky, n = clear.copy(), 0
        for row in range(count):
            station = later.station[row]
            chance = sky[station] * if_clear[row] + (1.0 - sky[station]) * if_blocked[row]
            draw = (later.slot[row] * len(clear) + station) % len(draws)
            sky[station] = draws[draw, sample] < chance
            if sky[station]:
                kept.slot[n], kept.station[n] = later.slot[row] - slot, station
                kept.bits[n] = later.bits[row]
                kept.cost[n] = later.cost[row] * 2 * draws[draw - len(draws) // 2, sample]
                n += 1
        usable = Downlinks(kept.slot[:n], kept.station[:n], kept.bits[:n], kept.cost[:n])
        for choice in range(len(aims)):
            aim, held = aims[choice], pools[choice]
            paired = _paired_value(usable, terms, arrays.handover_loss, aim, held, rounds)
            values[choice] += paired / samples
    return values


@routine
def _paired_value(
    usable: Downlinks, terms: PairingTerms, loss: float, aim: int, held: Floats, rounds: int
) -> float:
    """Return the value paired in one sky, less the terminals' costs. Slots count from now."""
    prices, coming, paid = terms.flat.copy(), np.zeros(len(held)), 0.0
    growth, count = np.ones(len(terms.weights)), len(usable.slot)
    profit, net, before = np.empty(count), np.empty(count), np.empty(count, np.int64)
    for turn in range(rounds):
        step = 2 / (turn + 2)
        paid *= 1 - step
        for station in range(len(held)):
            coming[station] *= 1 - step
        row = _best_path(usable, prices, loss, aim, profit, net, before)
        while row != NONE:
            coming[usable.station[row]] += step * net[row]
            paid += step * usable.cost[row]
            row = before[row]
        for station in range(len(held)):
            spreads = (held[station] + coming[station]) / terms.spread_bits
            prices[station] = terms.flat[station] * math.exp(-min(spreads, 300.0))
        pair(terms.ends, terms.weights, growth, prices)
    value = 0.0
    for demand in range(len(growth)):
        value += terms.weights[demand] * math.log(growth[demand])
    for price in prices:
        value -= price
    return value * terms.spread_bits - paid


@routine
def _best_path(
    usable: Downlinks,
    prices: Floats,
    loss: float,
    aim: int,
    profit: Floats,
    net: Floats,
    before: Ints,
) -> int:
    """Return the last downlink of the most profitable path, or NONE.

    For the best path that ends with each downlink, it writes the `profit`, that downlink's bits
    `net` of a handover, and the one `before` it.
    """
    best = rested = NONE  # the best ends so far, and of those that leave an idle slot before this
    best_profit = rested_profit = 0.0
    previous = first = 0  # where the downlinks of the slot just before start, and this slot's
    while first < len(usable.slot):
        slot, end = usable.slot[first], first
        if usable.slot[previous] != slot - 1:
            previous, rested, rested_profit = first, best, best_profit
        earlier, earlier_profit = best, best_profit
        while end < len(usable.slot) and usable.slot[end] == slot:
            station, whole = usable.station[end], usable.bits[end]
            turned = slot == 1 and aim != NONE and aim != station
            net[end], before[end] = whole * (1 - loss * turned), rested
            most = rested_profit + net[end] * prices[station]
            for row in range(previous, first):
                bits = whole * (1 - loss * (usable.station[row] != station))
                if profit[row] + bits * prices[station] > most:
                    most, net[end], before[end] = profit[row] + bits * prices[station], bits, row
            profit[end] = most - usable.cost[end]
            if profit[end] > best_profit:
                best, best_profit = end, profit[end]
            end += 1
        previous, first, rested, rested_profit = first, end, earlier, earlier_profit
    return best
