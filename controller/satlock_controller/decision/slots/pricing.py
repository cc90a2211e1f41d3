"""What a bit is worth right now, given the plan's prices and the key that has really come in.

The plan's prices are exact for one forecast and brittle for any other: under max-min most are
zero. So each slot they are smoothed and corrected. Project every pool and demand to the end of
the plan, from what it holds and what the schedule should still bring. A pool's price then rises
exponentially as the pairings ask more of it than that, and a demand's as it falls behind. A few
sweeps adjust the pairings until each one's demand is worth just what its two pools cost.
"""

import math
from typing import NamedTuple

import numpy as np

from satlock_controller.decision.kernels import kernel, routine
from satlock_controller.decision.slots.features import HORIZON
from satlock_controller.decision.supply_prices import SupplyPrices
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.scoring import idle, payoffs, yields
from satlock_core.plan.plan import Plan

# These three were chosen on seeds from 1000 up, and the results hardly depend on them.
_LEAST_SPREAD, _SPREAD_PER_CONTACT = 0.2, 0.8  # in typical options
_SWEEPS = 12
_AFTER_FAIRNESS = 0.003  # under max-min, the worth of a bit for the total, against 1 for the floor
_URGENT = 30.0  # the worth of a bit toward an unmet minimum, against 1 for the heaviest demand
_SPARE = 1e-4  # the least worth of a bit in a pool: it keeps a free satellite collecting


class _DemandValues(NamedTuple):
    """What the objective pays for a bit, in three parts that are each [demands]."""

    steady: Floats
    fairness: Floats
    """The part that goes to the worst-off demand, under max-min."""
    minimum: Floats
    """The total below which bits are urgent, or 0."""
    spread_bits: float
    """How far a total must move to change its price by a factor of e."""


class Pricing:
    """The prices under live relay, where only demands have them."""

    def __init__(self, plan: Plan) -> None:
        mission, table, schedule = plan.mission, plan.mission.options, plan.schedule
        self._plan = plan
        self._steady: Floats = mission.weights / mission.weights.max()
        self._fairness: Floats = np.zeros(len(mission.demands))
        if (levelled := plan.opening.levelled(mission)).any():
            self._steady *= _AFTER_FAIRNESS
            self._fairness = _smoothed(plan.demand_prices, levelled)
        self._fixed = self._fixed_prices()
        if self._fixed is not None:
            return
        # What each scheduled option should bring, when, and to which demand or pool.
        expected = payoffs(mission, plan.outlook.clear_chance)
        self._bits = yields(mission, expected, schedule, idle(mission))
        self._slot = table.slot[schedule]
        rows = mission.relay.account_row[table.satellites[schedule, 0]]
        self._account = rows * len(mission.targets) + table.target[schedule]
        self._typical_bits = float(table.bits[schedule].mean()) if len(schedule) else 0.0

    def worth(self, slot: int, accounts: Accounts) -> Floats:
        """Return the value of one more bit in each account [rows, targets] that takes yields."""
        if self._fixed is not None:
            return self._fixed
        mission = self._plan.mission
        held = mission.relay.yield_accounts(accounts)
        ahead = int(np.searchsorted(self._slot, slot))
        to_come = np.bincount(self._account[ahead:], self._bits[ahead:], held.size)
        projected = held + to_come.reshape(held.shape)
        # The luck still to come grows with the root of the number of contacts left.
        contacts = (len(self._slot) - ahead) / max(1, int(np.count_nonzero(projected)))
        spread = _LEAST_SPREAD + _SPREAD_PER_CONTACT * math.sqrt(contacts)
        minimum = np.where(accounts.delivered < mission.min_bits, mission.min_bits, 0.0)
        values = _DemandValues(
            self._steady, self._fairness, minimum, self._typical_bits * spread + 1
        )
        return self._prices(slot, accounts, projected, values)

    def _fixed_prices(self) -> Floats | None:
        """Return the prices that hold whatever key comes in, or None if none do."""
        coupled = self._fairness.any() or self._plan.mission.min_bits.any()
        return None if coupled else self._steady[None, :]

    def _prices(
        self, slot: int, accounts: Accounts, projected: Floats, values: _DemandValues
    ) -> Floats:
        return _demand_prices(values, projected[0])[None, :]


class PoolPricing(Pricing):
    """The prices under stored relay, where a pool is worth what its key could be paired for."""

    def __init__(self, plan: Plan) -> None:
        mission, table = plan.mission, plan.mission.options
        self._wanted = np.isin(np.arange(len(mission.stations)), mission.ends)
        self._last_chance = np.full(plan.pool_prices.shape, -1)
        np.maximum.at(self._last_chance, (table.satellites[:, 0], table.target), table.slot)
        self._orders = np.array(plan.pairings, dtype=float).reshape(-1, len(Pairing._fields))
        super().__init__(plan)

    def _fixed_prices(self) -> Floats | None:
        """Price every wanted pool alike if there is no schedule to project."""
        plan = self._plan
        return None if len(plan.schedule) else np.ones_like(plan.pool_prices) * self._wanted

    def _prices(
        self, slot: int, accounts: Accounts, projected: Floats, values: _DemandValues
    ) -> Floats:
        ends, table = self._plan.mission.ends, self._plan.mission.options
        # Under a plain total each satellite stands alone, so only those in sight need prices.
        priced = np.full(len(projected), self._fairness.any() or values.minimum.any())
        in_sight = table.slot_start[[slot, min(slot + 1 + HORIZON, table.slots)]]
        priced[table.satellites[slice(*in_sight), 0]] = True
        usable = (accounts.pools > 0) | (self._last_chance >= slot)
        pairs = np.ascontiguousarray(np.argwhere(usable[:, ends].all(axis=2) & priced[:, None]))
        planned = np.zeros((len(usable), len(ends)))
        _, satellite, demand, bits = self._orders[self._orders[:, 0] > slot].T
        np.add.at(planned, (satellite.astype(int), demand.astype(int)), bits)
        # On average a pool is worth half of a demand.
        prior = _smoothed(self._plan.pool_prices, usable) * usable.sum()
        prior *= (self._steady + self._fairness).mean() / 2
        guess = planned[pairs[:, 0], pairs[:, 1]]
        prices = _pool_prices(values, ends, pairs, guess, projected, accounts.delivered, prior)
        return np.asarray((prices + _SPARE) * self._wanted)


def pricing_for(plan: Plan) -> Pricing | SupplyPrices:
    if plan.mission.objective.prices_by_stock:
        return SupplyPrices(plan)
    return {"live": Pricing, "stored": PoolPricing}[plan.mission.rules.relay](plan)


def _smoothed(prices: Floats, among: Bools) -> Floats:
    """Return shares that add up to 1: half as the prices have them, and half even."""
    even, prices = among / max(1, among.sum()), prices * among
    return np.asarray((prices / prices.sum() + even) / 2 if prices.any() else even)


@routine
def _fair_level(values: _DemandValues, totals: Floats) -> float:
    """Return a smooth minimum of the totals, at which the fairness prices add up to 1."""
    lowest = np.inf
    for demand in range(len(totals)):
        if values.fairness[demand] > 0:
            lowest = min(lowest, totals[demand])
    mass = 0.0
    for demand in range(len(totals)):
        if values.fairness[demand] > 0:
            behind = (lowest - totals[demand]) / values.spread_bits
            mass += values.fairness[demand] * math.exp(behind)
    return lowest - values.spread_bits * math.log(mass) if mass > 0 else 0.0


@routine
def _demand_price(values: _DemandValues, demand: int, total: float, level: float) -> float:
    price: float = values.steady[demand]
    if values.fairness[demand] > 0:
        price += values.fairness[demand] * _exp((level - total) / values.spread_bits)
    if values.minimum[demand] > 0:
        price += _URGENT / (1 + _exp((total - values.minimum[demand]) / values.spread_bits))
    return price


@routine
def _exp(power: float) -> float:
    return math.exp(max(-50.0, min(power, 50.0)))


@kernel
def _demand_prices(values: _DemandValues, totals: Floats) -> Floats:
    level = _fair_level(values, totals)
    prices = np.empty(len(totals))
    for demand in range(len(totals)):
        prices[demand] = _demand_price(values, demand, totals[demand], level)
    return prices


@kernel
def _pool_prices(
    values: _DemandValues,
    ends: Ints,
    pairs: Ints,
    paired: Floats,
    projected: Floats,
    delivered: Floats,
    prior: Floats,
) -> Floats:
    """Return the pools' prices [satellites, stations] once the pairings have been adjusted.

    `pairs` are the (satellite, demand) that could pair, and `paired` is a guess at how much.
    """
    surplus, totals = projected.copy(), delivered.copy()
    spread_bits = values.spread_bits
    for index in range(len(pairs)):
        satellite, demand = pairs[index, 0], pairs[index, 1]
        totals[demand] += paired[index]
        for station in ends[demand]:
            surplus[satellite, station] -= paired[index]
    prices = np.zeros(projected.shape)
    for _ in range(_SWEEPS):
        level = _fair_level(values, totals)
        for index in range(len(pairs)):
            satellite, demand = pairs[index, 0], pairs[index, 1]
            cost = 0.0
            for station in ends[demand]:
                cost += prior[satellite, station] * _exp(-surplus[satellite, station] / spread_bits)
            price = _demand_price(values, demand, totals[demand], level)
            # The cost rises with the change, and all but the steady part of the price falls.
            stiffness = (2 - values.steady[demand] / price) / spread_bits
            change = max(math.log(price / cost) / stiffness, -paired[index])
            paired[index] += change
            totals[demand] += change
            for station in ends[demand]:
                surplus[satellite, station] -= change
    for index in range(len(pairs)):
        satellite, demand = pairs[index, 0], pairs[index, 1]
        for station in ends[demand]:
            scarcity = _exp(-surplus[satellite, station] / spread_bits)
            prices[satellite, station] = prior[satellite, station] * scarcity
    return prices
