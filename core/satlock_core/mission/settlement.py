"""Settlement turns the key that was made into what each demand has, in either unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Floats, Ints
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.mission.objective import Totals
from satlock_core.mission.stock import Stock, stock_history


@dataclass(frozen=True, eq=False)
class Score:
    accounts: Accounts
    """The accounts as they stand at the end."""
    yields: Floats
    """The bits of each chosen option after handover charges, or of each contact."""
    dropped_bits: float
    total_bits: float
    """The key that this schedule delivered, without what the opening accounts already held."""
    objective: float
    stocks: dict[int, list[Stock]]
    """The history of each demand that has a use."""


class Gains(NamedTuple):
    end_slot: Ints
    """The slot at whose start the key is there, before that slot's pairings."""
    satellite: Ints
    target: Ints
    bits: Floats


def settle(
    mission: Mission, gains: Gains, pairings: Sequence[Pairing], opening: Accounts | None
) -> Score:
    """Go through the gains and pairings in time. Pairings are clipped to the pools."""
    opening = opening or Accounts.empty(mission)
    accounts = opening.copy()
    waiting = sorted(pairings, key=lambda pairing: pairing.slot)[::-1]
    dropped, order = 0.0, np.argsort(gains.end_slot, kind="stable")
    delivered: list[tuple[int, int, float]] = []

    def pair_before(slot: float) -> None:
        while waiting and waiting[-1].slot < slot:
            pairing = waiting.pop()
            delivered.append((pairing.slot, pairing.demand, accounts.pair(mission, pairing)))

    for slot, satellite, target, bits in zip(
        *(part[order].tolist() for part in gains), strict=True
    ):
        pair_before(slot)
        dropped += accounts.credit(mission, satellite, target, bits)
        if not mission.relay.pooled_stations:
            delivered.append((slot, target, bits))
    pair_before(np.inf)
    total = float((accounts.delivered - opening.delivered).sum())
    stocks = _stocks(mission, opening, delivered)
    served = np.zeros(len(mission.demands))
    for demand, history in stocks.items():
        served[demand] = history[-1].served_bits
    totals = Totals(opening.delivered, accounts.delivered, served, opening.levelled(mission))
    return Score(accounts, gains.bits, dropped, total, mission.objective.value(totals), stocks)


def _stocks(
    mission: Mission, opening: Accounts, delivered: list[tuple[int, int, float]]
) -> dict[int, list[Stock]]:
    if not mission.has_use:
        return {}
    slot, demand, bits = np.array(delivered, dtype=float).reshape(-1, 3).T
    return {
        k: stock_history(
            Stock(use, mission.start_ms, float(opening.stock[k])),
            mission.slot_ms,
            mission.slots,
            slot[demand == k].astype(np.int64),
            bits[demand == k],
        )
        for k, use in enumerate(mission.use_bits_per_day.tolist())
        if use
    }
