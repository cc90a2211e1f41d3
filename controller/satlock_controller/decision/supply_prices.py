"""What a bit is worth under the supply objective.

It is worth less the longer its users are covered. In a pool, it is also worth less where the
demand's other end would run out first.
"""

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.mission.accounts import Accounts
from satlock_core.plan.plan import Plan
from satlock_core.times import DAY_MS

# These were chosen on seeds from 1000 up.
_COVER_DAYS = 6.0  # this much more cover lowers a price by a factor of e
_LEAD_DAYS = 6.0  # likewise, the odds that one end of a demand runs out before the other
_FORESIGHT_DAYS = 2.0
_SHARE_OF_COMING = 0.2  # of the key that the outlook offers, what a pool can count on
_SPARE = 1e-3  # the least worth, against 1 for the most: it keeps a free satellite collecting
_URGENT = 3.0  # the worth of a bit toward an unmet minimum


class SupplyPrices:
    def __init__(self, plan: Plan) -> None:
        mission, table = plan.mission, plan.mission.options
        self._mission, relay = mission, mission.relay
        self._draws = np.zeros((len(mission.demands), len(mission.targets)))
        """[demands, targets] An entry is 1 where a delivered bit takes one from the target."""
        np.put_along_axis(self._draws, relay.demand_targets, 1.0, axis=1)
        self._use = np.maximum(mission.use_bits_per_day @ self._draws, 1e-9)
        self._expected = table.bits * plan.outlook.clear_chance[table.slot, table.stations[:, 0]]
        self._account = relay.account_row[table.satellites[:, 0]] * len(self._use) + table.target

    def worth(self, slot: int, accounts: Accounts) -> Floats:
        """Return a bit's worth in each account [rows, targets] that takes yields, up to 1."""
        mission = self._mission
        held = accounts.pools if mission.relay.pooled_stations else np.zeros((1, len(self._use)))
        # Each satellite is to serve its share of the use, or to make up for the others.
        days = (held * len(held) + held.sum(axis=0)) / 2 + accounts.stock @ self._draws
        days /= self._use
        later = days + _SHARE_OF_COMING * len(held) * self._coming(slot, held) / self._use
        ends = later[:, mission.relay.demand_targets]
        lead = (ends - ends.mean(axis=2, keepdims=True)) / _LEAD_DAYS
        runs_out_first = (1 - np.tanh(lead)) / 2 + 1e-6
        weighted = runs_out_first * (mission.weights * mission.use_bits_per_day)[:, None]
        worth = np.zeros_like(days)
        np.add.at(worth.T, mission.relay.demand_targets, weighted.transpose(1, 2, 0))
        least = days[worth > 0].min()
        # With weeks of cover everywhere, prices still differ, but not so as to waste the sky.
        scale = max(_COVER_DAYS, least)
        worth *= np.exp((least - days).clip(max=0) / scale) / self._use
        unmet = (accounts.delivered < mission.min_bits) @ self._draws > 0
        worth = worth / worth.max() + _URGENT * unmet + _SPARE * self._draws.any(axis=0)
        return np.asarray(worth / worth.max())

    def _coming(self, slot: int, held: Floats) -> Floats:
        """Return the key on offer [rows, targets], which counts for less the further off it is."""
        mission, table = self._mission, self._mission.options
        foresight = _FORESIGHT_DAYS * DAY_MS / mission.slot_ms
        ahead = slice(*table.slot_start[[slot, min(slot + int(3 * foresight), mission.slots)]])
        soon = self._expected[ahead] * np.exp((slot - table.slot[ahead]) / foresight)
        return np.bincount(self._account[ahead], soon, held.size).reshape(held.shape).astype(float)
