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

from satlock_controller.kernels import kernel, routine
from satlock_core.accounts import Accounts
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.plan import Plan
from satlock_core.scoring import idle, payoffs, yields

T = dict(spread=1.0, floor=0.3, trust=0.5, dtrust=0.5, tau=1.0, sweeps=30, rest=0.003)
_URGENT = 30.0  # the worth of a bit toward an unmet minimum, against 1 for the heaviest demand
_SPARE = 1e-4  # the least worth of a bit in a pool: it keeps a free satellite collecting


class _Appetite(NamedTuple):
    """[demands] What the objective pays for a bit, in three parts."""

    steady: Floats
    fairness: Floats
    """For the worst-off demand, under max-min."""
    minimum: Floats
    """The total below which bits are urgent, or 0."""
    spread_bits: float


class Pricing:
    def __init__(self, plan: Plan) -> None:
        mission, table = plan.mission, plan.mission.options
        self._plan = plan
        self._steady = mission.weights / mission.weights.max()
        self._fairness = np.zeros(len(mission.demands))
        reachable = plan.opening.reachable(mission)
        if mission.rules.objective == "max-min" and reachable.any():
            self._steady *= T["rest"]
            self._fairness = _blend(plan.demand_prices * reachable, reachable, T["dtrust"])
        self.fixed = None
        if not (mission.stored or self._fairness.any() or mission.min_bits.any()):
            self.fixed = self._steady[None, :]
            return
        schedule = plan.schedule
        self._slot = table.slot[schedule]
        self._bits = yields(
            mission, payoffs(mission, plan.outlook.clear_chance), schedule, idle(mission)
        )
        self._account = table.target[schedule]
        self._typical_bits = float(np.mean(table.bits[schedule])) if len(schedule) else 1.0
        if mission.stored:
            self._account = self._account + table.satellites[schedule, 0] * len(mission.stations)
            self._last_chance = np.full(plan.pool_prices.shape, -1)
            np.maximum.at(self._last_chance, (table.satellites[:, 0], table.target), table.slot)
            self._orders = np.array(plan.pairings, dtype=float).reshape(-1, 4)
            self._wanted = np.isin(np.arange(len(mission.stations)), mission.ends)

    def worth(self, slot: int, accounts: Accounts) -> Floats:
        """[satellites, stations] under stored relay, and [1, demands] under live."""
        if self.fixed is not None:
            return self.fixed
        plan, mission = self._plan, self._plan.mission
        held = accounts.pools if mission.stored else accounts.delivered
        ahead = np.searchsorted(self._slot, slot)
        to_come = np.bincount(self._account[ahead:], self._bits[ahead:], held.size)
        projected = held + to_come.reshape(held.shape)
        # The luck still to come grows with the root of the number of contacts left.
        contacts = (len(self._slot) - ahead) / max(1, np.count_nonzero(projected))
        spread_bits = self._typical_bits * (T["floor"] + T["spread"] * math.sqrt(contacts)) + 1
        minimum = np.where(accounts.delivered < mission.min_bits, mission.min_bits, 0.0)
        appetite = _Appetite(self._steady, self._fairness, minimum, spread_bits * T["tau"])
        if not mission.stored:
            return _demand_prices(appetite, projected)[None, :]

        usable = (held > 0) | (self._last_chance >= slot)
        pairs = np.argwhere(usable[:, mission.ends].all(axis=2))
        planned = np.zeros((len(held), len(mission.demands)))
        _, satellite, demand, bits = self._orders[self._orders[:, 0] > slot].T
        np.add.at(planned, (satellite.astype(int), demand.astype(int)), bits)
        prior = _blend(plan.pool_prices * usable, usable, T["trust"])
        prior *= (self._steady + self._fairness).mean() / 2 / prior[usable].mean()
        prices = _pool_prices(
            appetite,
            mission.ends,
            np.ascontiguousarray(pairs),
            planned[pairs[:, 0], pairs[:, 1]],
            projected,
            accounts.delivered,
            prior,
            spread_bits,
            int(T["sweeps"]),
        )
        return np.asarray((prices + _SPARE) * self._wanted)


def _blend(prices: Floats, among: Bools, trust) -> Floats:
    """Shares that add up to 1: partly as the prices have them, and partly even."""
    even = among / max(1, among.sum())
    return np.asarray(trust * prices / prices.sum() + (1 - trust) * even if prices.any() else even)


@routine
def _level(appetite: _Appetite, totals: Floats) -> float:
    """The total at which the fairness prices add up to 1: a smooth minimum of the totals."""
    lowest = np.inf
    for demand in range(len(totals)):
        if appetite.fairness[demand] > 0:
            lowest = min(lowest, totals[demand])
    mass = 0.0
    for demand in range(len(totals)):
        if appetite.fairness[demand] > 0:
            behind = (lowest - totals[demand]) / appetite.spread_bits
            mass += appetite.fairness[demand] * math.exp(behind)
    return lowest - appetite.spread_bits * math.log(mass) if mass > 0 else 0.0


@routine
def _demand_price(appetite: _Appetite, demand: int, total: float, level: float) -> float:
    price: float = appetite.steady[demand]
    if appetite.fairness[demand] > 0:
        price += appetite.fairness[demand] * _exp((level - total) / appetite.spread_bits)
    if appetite.minimum[demand] > 0:
        price += _URGENT / (1 + _exp((total - appetite.minimum[demand]) / appetite.spread_bits))
    return price


@routine
def _exp(power: float) -> float:
    return math.exp(max(-50.0, min(power, 50.0)))


@kernel
def _demand_prices(appetite: _Appetite, totals: Floats) -> Floats:
    level = _level(appetite, totals)
    prices = np.empty(len(totals))
    for demand in range(len(totals)):
        prices[demand] = _demand_price(appetite, demand, totals[demand], level)
    return prices


@kernel
def _pool_prices(
    appetite: _Appetite,
    ends: Ints,
    pairs: Ints,
    paired: Floats,
    projected: Floats,
    delivered: Floats,
    prior: Floats,
    spread_bits: float,
    sweeps: int,
) -> Floats:
    """`pairs` are the (satellite, demand) that could pair, and `paired` a guess at how much."""
    surplus, totals = projected.copy(), delivered.copy()
    for index in range(len(pairs)):
        satellite, demand = pairs[index, 0], pairs[index, 1]
        totals[demand] += paired[index]
        for station in ends[demand]:
            surplus[satellite, station] -= paired[index]
    prices = np.zeros(projected.shape)
    for _ in range(sweeps):
        level = _level(appetite, totals)
        for index in range(len(pairs)):
            satellite, demand = pairs[index, 0], pairs[index, 1]
            cost = 0.0
            for station in ends[demand]:
                cost += prior[satellite, station] * _exp(-surplus[satellite, station] / spread_bits)
            price = _demand_price(appetite, demand, totals[demand], level)
            stiffness = (
                1 / spread_bits + (1 - appetite.steady[demand] / price) / appetite.spread_bits
            )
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
