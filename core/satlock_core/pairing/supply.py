"""Pairing under the supply objective: key stays flexible on board until a stock needs it."""

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.times import DAY_MS

_LEAD_DAYS = 2.0  # for each factor of e in weight


class TopUps:
    """The pairing rule that follows the stocks, and ignores the plan's orders."""

    def __init__(self, mission: Mission) -> None:
        self._mission = mission

    def due(self, slot: int, accounts: Accounts) -> list[Pairing]:
        mission = self._mission
        if not mission.relay.pooled_stations:
            return []
        return needed_pairings(mission, slot, accounts.in_view(mission, slot))

    def bring_forward(self, slot: int, accounts: Accounts) -> list[Pairing]:
        """Return no pairings, since nothing waits for a plan's end."""
        return []

    def settle(self, pairing: Pairing) -> None:
        """Do nothing, since the stock itself shows that a pairing was made."""


def stock_targets(mission: Mission, slot: int) -> Floats:
    """Return the stock [demands] that lasts a review beyond the next chance of a top-up.

    A heavier demand is stocked further ahead, so that a lighter one cannot use up its pools.
    """
    now_ms, review_ms = mission.time_ms(slot), mission.review_ms
    next_ms = max(now_ms, mission.time_ms(mission.coverage.back_in_view(slot) - 1))
    until_ms = (next_ms // review_ms + 2) * review_ms
    lightest = mission.weights[mission.use_bits_per_day > 0].min()
    ahead_ms = _LEAD_DAYS * DAY_MS * np.log(mission.weights / lightest).clip(0)
    ahead_ms = np.minimum(ahead_ms, max(0, mission.end_ms - until_ms))
    return np.asarray(mission.use_bits_per_day * (until_ms + ahead_ms - now_ms) / DAY_MS)


def needed_bits(mission: Mission, slot: int, accounts: Accounts) -> Floats:
    """Return what each demand [demands] lacks of its stock's target or of its minimum.

    A shortfall that rounding alone explains counts as none.
    """
    short = np.ceil(stock_targets(mission, slot) - accounts.stock)
    return np.maximum(np.where(short > 2, short, 0), np.ceil(mission.min_bits - accounts.delivered))


def needed_pairings(mission: Mission, slot: int, accounts: Accounts) -> list[Pairing]:
    """Return the pairings that top up the demands, each from the fullest pools.

    Minimums come first, then the heaviest demands, and then the emptiest.
    """
    needed = needed_bits(mission, slot, accounts)
    if not (needed > 0).any():
        return []
    pools, pairings = np.floor(accounts.pools), []
    cover = accounts.stock / np.maximum(mission.use_bits_per_day, 1e-9)
    order = np.lexsort((cover, -mission.weights, accounts.delivered >= mission.min_bits))
    for demand in order[needed[order] > 0].tolist():
        ends = mission.ends[demand]
        pairable = pools[:, ends].min(axis=1).clip(0)
        fullest = np.argsort(-pairable, kind="stable")
        taken = np.diff(np.minimum(pairable[fullest].cumsum(), needed[demand]), prepend=0)
        for satellite, bits in zip(fullest[taken > 0], taken[taken > 0], strict=True):
            pools[satellite, ends] -= bits
            pairings.append(Pairing(slot, int(satellite), demand, int(bits)))
    return pairings
